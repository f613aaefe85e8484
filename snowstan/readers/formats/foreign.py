"""Other programs' files, which are named so that the user knows what to export."""

import re

from snowstan.base.errors import InputError

BYTES_NEEDED = 4000

_TABLE = "as a table of depths and densities, in CSV"
_TO_GEOTIFF = (
    "For --climate, convert it to GeoTIFF, as `gdal_translate -a_srs EPSG:CODE FILE grid.tif` does"
)
_FORMATS = (
    (
        rb"(?ms)^\W*STATION_PARAMETERS\].*^\W*HEADER\]|^\W*0500,\W*Date",
        "a SNOWPACK profile (.pro)",
        f"Export the date that you want {_TABLE}",
    ),
    (rb"\ASMET [0-9]", "a SNOWPACK or MeteoIO file (SMET)", f"Export its layers {_TABLE}"),
    (rb"(?si)\A\s*<.*caaml", "a CAAML snow profile", f"Export its density profile {_TABLE}"),
    (rb"(?s)\A\s*<.*<Pit_Observation", "a SnowPilot profile", f"Export its densities {_TABLE}"),
    (rb"(?i)\A\s*n(cols|rows)\s+[0-9]+\s+n(cols|rows)\s", "an ESRI ASCII grid", _TO_GEOTIFF),
    (rb"\A(GRIDDATA|GRID1\.2|\0\0\x27\x0a\xff\xff)", "part of an ESRI binary grid", _TO_GEOTIFF),
    (rb"\A(DSAA\s+[0-9]|DS[BR]B)", "a Surfer grid", _TO_GEOTIFF),
    (rb"(?s)\AGRIB...[\1\2]", "a GRIB file", "Get it as NetCDF, or run `cdo -f nc copy` on it"),
    (rb"\A\x0e\x03\x13\x01", "an HDF4 file", "Convert it to NetCDF or GeoTIFF"),
    (rb"\A(II[*+]\0|MM\0[*+])", "a TIFF image or grid, not a table", "A grid goes with --climate"),
    (rb"(?s)\A.{257}ustar[\0 ]", "a tar archive", "Unpack it, and give the file inside"),
    (rb"\Aversion \S+git-lfs", "only Git LFS's pointer to a file", "Run `git lfs pull`"),
    (rb"\AMATLAB [0-9]", "a MATLAB file", "Export the table as CSV, with writetable"),
    (rb"\A%PDF-", "a PDF", "Copy its table into a spreadsheet, and save that as CSV"),
    (
        rb"(?i)\A\s*(<!doctype html|<html)",
        "a web page, as a failed download leaves",
        "Fetch the file again, or save its table as CSV",
    ),
)


def refuse_foreign(content: bytes, name: str) -> None:
    """Raise `InputError` if a file starts as one of a format that is not read."""
    head = content[:BYTES_NEEDED]
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        head = head.decode("utf-16", "ignore").encode()
    for signature, what, remedy in _FORMATS:
        if re.search(signature, head.removeprefix(b"\xef\xbb\xbf")):
            raise InputError(f"{name} is {what}. {remedy}.")
