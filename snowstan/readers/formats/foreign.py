"""Other programs' files, which are named so that the user knows what to export."""

import re

from snowstan.base.errors import InputError

_TABLE = "as a table of depths and densities, in CSV"
_GRID = "A grid goes with --climate"
_FORMATS = (
    (
        rb"(?ms)^\W*STATION_PARAMETERS\].*^\W*HEADER\]|^\W*0500,\W*Date",
        "a SNOWPACK profile (.pro)",
        f"Export the date that you want {_TABLE}",
    ),
    (rb"\ASMET [0-9]", "a SNOWPACK or MeteoIO file (SMET)", f"Export its layers {_TABLE}"),
    (rb"(?si)\A\s*<.*caaml", "a CAAML snow profile", f"Export its density profile {_TABLE}"),
    (rb"(?s)\A\s*<.*<Pit_Observation", "a SnowPilot profile", f"Export its densities {_TABLE}"),
    (rb"(?i)\A\s*ncols\s+[0-9]+\s+nrows\s", "an ESRI ASCII grid, not a table", _GRID),
    (rb"\A(II[*+]\0|MM\0[*+])", "a TIFF image or grid, not a table", _GRID),
    (rb"\AMATLAB [0-9]", "a MATLAB file", "Export the table as CSV, with writetable"),
    (rb"\A%PDF-", "a PDF", "Copy its table into a spreadsheet, and save that as CSV"),
    (
        rb"(?i)\A\s*(<!doctype html|<html)",
        "a web page, as a failed download leaves",
        "Fetch the table itself, or save it as CSV",
    ),
)


def refuse_foreign(content: bytes, name: str) -> None:
    """Raise `InputError` if a file starts as one of a format that is not read."""
    head = content[:4000]
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        head = head.decode("utf-16", "ignore").encode()
    for signature, what, remedy in _FORMATS:
        if re.search(signature, head.removeprefix(b"\xef\xbb\xbf")):
            raise InputError(f"{name} is {what}. {remedy}.")
