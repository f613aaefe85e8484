"""Vector files: GeoPackage, shapefile, GeoJSON and KML, plain or zipped.

GDAL picks its driver by a file's content, and some drivers follow the paths and URLs that they
find there. So it sees only private copies of the two binary formats, whose first bytes fix the
driver. The two text formats, which may hold links, are parsed in `vector_text`.
"""

import io
import os
import re
import sqlite3
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snowstan.base.errors import InputError, warn
from snowstan.base.remarks import Remark, listing, summarise
from snowstan.readers.formats.decoding import OptionError, read_bytes, refuse_size

if TYPE_CHECKING:
    from pyproj import CRS

MOST_VECTOR_BYTES = 100_000_000
MOST_FEATURES = 1_000_000

_GEOPACKAGE, _SHAPEFILE, _ZIP = b"SQLite format 3\0", b"\0\0\x27\x0a", b"PK\x03\x04"
_ENDINGS = (".shp", ".gpkg", ".kml", ".geojson")
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
# How a projection's definition names a file for PROJ to open.
_NAMES_A_FILE = re.compile(r"init\s*=|grids\s*=\s*(?!@null\b)|file\s*=|PARAMETERFILE|_GRIDS", re.I)

Geometries = NDArray[np.object_]
Projection: TypeAlias = "str | int | CRS"


@dataclass(frozen=True, eq=False)
class Shapes:
    """A vector file's features.

    Attributes
    ----------
    name : str
        What messages call the file.
    geometries : ndarray
        A flat shapely geometry for each feature, or None. x is east or longitude.
    crs : pyproj.CRS or None
        Their projection. None if the file does not say and none was given.
    attributes : DataFrame
        A row for each feature, numbered from 1.
    """

    name: str
    geometries: Geometries
    crs: "CRS | None"
    attributes: pd.DataFrame

    def to_crs(self, crs: "Projection") -> Geometries:
        """The geometries with their vertices in another projection.

        Parameters
        ----------
        crs : str, int or pyproj.CRS
            Such as "EPSG:4326".

        Returns
        -------
        ndarray
            A shapely geometry for each feature, or None.

        Raises
        ------
        InputError
            If the file's own projection is not known.
        """
        import shapely
        from pyproj import Transformer

        from snowstan.physics.polar import transformed

        if self.crs is None:
            raise InputError(
                f"{self.name} does not name its projection. Save it with one; a shapefile's is "
                "in the .prj file beside it."
            )
        move = partial(transformed, Transformer.from_crs(self.crs, crs, always_xy=True))
        return shapely.transform(self.geometries, lambda xy: np.column_stack(move(*xy.T)))


def parse_crs(text: "Projection") -> "CRS":
    """A projection from a text such as EPSG:3031, or a number."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(text)
    except CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(f"{str(text)[:80]!r} is not a projection. Give one such as EPSG:3031.")
    return crs


def is_vector(content: bytes) -> bool:
    """Whether a file's content is that of a vector file."""
    if content.startswith(_ZIP):
        try:
            return bool(_vector_members(zipfile.ZipFile(io.BytesIO(content))))
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return False
    return _format(content) is not None


def read_shapes(
    path: str | os.PathLike[str],
    *,
    layer: str | int | None = None,
    crs: "Projection | None" = None,
    encoding: str | None = None,
    layer_option: str = "",
    log: list[Remark] | None = None,
) -> Shapes:
    """Read the features of a GeoPackage, shapefile, GeoJSON or KML file, plain or zipped.

    Parameters
    ----------
    path : path
        The file. A shapefile's other parts lie beside it.
    layer : str or int, optional
        A GeoPackage's layer or a zip's file, by name or number from 1, if it has several.
    crs : str, int or pyproj.CRS, optional
        The projection of a file that does not name its own.
    encoding : str, optional
        That of text which is not Unicode.
    layer_option : str
        How the user chooses a layer, for a message.
    log : list of Remark, optional
        Takes the remarks, which are otherwise given as warnings.

    Returns
    -------
    Shapes
        The geometries, in the file's own projection, and their attributes.

    Raises
    ------
    InputError
        If the file is damaged, too large or of another format, or its layer is in doubt.
    """
    from snowstan.readers.formats.vector_text import read_geojson, read_kml

    path = Path(os.path.expanduser(path))
    name, remarks = str(path), [] if log is None else log
    content = _limited(path)
    beside: dict[str, bytes] = {}
    if content.startswith(_ZIP):
        content, beside = _unzipped(content, name, layer, layer_option)
        layer = layer if content.startswith(_GEOPACKAGE) else None
    elif content.startswith(_SHAPEFILE):
        beside = _files_beside(path)
    kind = _format(content)
    if kind is None:
        raise InputError(
            f"{name} is not a GeoPackage, shapefile, GeoJSON or KML file. Save it as one of those."
        )
    if kind in ("geojson", "kml"):
        reader = read_geojson if kind == "geojson" else read_kml
        geometries, stated, attributes = reader(content, name, encoding, remarks, MOST_FEATURES)
    else:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / f"shapes.{kind}"
            if kind == "gpkg":
                copy.write_bytes(content)
                chosen = _choose(_plain_layers(copy, name), name, layer, layer_option)
            else:
                chosen = _write_shapefile({".shp": content} | beside, copy, name, remarks)
            geometries, stated, attributes = _with_gdal(copy, chosen, name, encoding)
    if not len(geometries):
        raise InputError(f"{name} holds no features. Save it again with its points or shapes.")
    projection = _projection(stated, crs, name, remarks)
    for sentence in summarise(remarks, "assumed", "warning") if log is None else ():
        warn(sentence)
    return Shapes(name, geometries, projection, attributes.set_axis(range(1, len(geometries) + 1)))


def _format(content: bytes) -> str | None:
    if content.startswith((_GEOPACKAGE, _SHAPEFILE)):
        return "gpkg" if content.startswith(_GEOPACKAGE) else "shp"
    # Without its NULs and byte-order mark, UTF-16 starts as UTF-8 does.
    head = content[:20_000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if head.startswith(b"{") and re.search(rb'"(type|features)"\s*:', head):
        return "geojson"
    return "kml" if head.startswith(b"<") and re.search(rb"<(\w+:)?kml\b", head) else None


def _limited(path: Path) -> bytes:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the file in it, such as the .shp.")
    if os.path.isfile(path):
        refuse_size(str(path), path.stat().st_size, MOST_VECTOR_BYTES, "bytes for a vector file")
    content = read_bytes(path)
    refuse_size(str(path), len(content), MOST_VECTOR_BYTES, "bytes for a vector file")
    return content


def _choose(layers: Sequence[str], name: str, layer: str | int | None, how: str) -> str:
    if not layers:
        raise InputError(f"{name} has no layer of points or shapes. Export one as a new file.")
    choice = f"Its layers are {listing([repr(each) for each in layers], 15)}"
    if layer is None:
        if len(layers) > 1:
            alone = "save the one you want as its own file."
            advice = f"choose one with {how}." if how else alone
            raise OptionError(f"{name} has several layers. {choice}:", advice, alone)
        return layers[0]
    known = {str(i + 1): each for i, each in enumerate(layers)}
    known |= {PurePosixPath(each).stem.casefold(): each for each in layers}
    known |= {each.casefold(): each for each in layers}
    if str(layer).casefold() not in known:
        raise InputError(f"{name} has no layer {str(layer)!r}. {choice}.")
    return known[str(layer).casefold()]


def _vector_members(archive: zipfile.ZipFile) -> list[str]:
    names = archive.namelist()
    return [n for n in names if n.lower().endswith(_ENDINGS) and not n.startswith("__MACOSX/")]


def _unzipped(
    content: bytes, name: str, layer: str | int | None, how: str
) -> tuple[bytes, dict[str, bytes]]:
    """A zip's vector file, and a shapefile's parts by their endings."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = _vector_members(archive)
            main = _choose(members, name, layer if len(members) > 1 else None, how)
            stem, ending = os.path.splitext(main.lower())
            wanted = {stem + end: end for end in (*_SHAPEFILE_PARTS, ending)}
            found = {wanted.get(each.filename.lower()): each for each in archive.infolist()}
            parts = {end: each for end, each in found.items() if end}
            size = sum(each.file_size for each in parts.values())
            refuse_size(name, size, MOST_VECTOR_BYTES, "bytes unpacked for a vector file")
            unpacked = {end: archive.read(each) for end, each in parts.items()}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, ValueError) as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Get it again.") from error
    return unpacked[ending], unpacked


def _files_beside(path: Path) -> dict[str, bytes]:
    """A shapefile's parts by their endings, which old programs write in capitals."""
    parts = {}
    for ending in _SHAPEFILE_PARTS:
        for part in path.with_suffix(ending.upper()), path.with_suffix(ending):
            if part.is_file():
                parts[ending] = _limited(part)
    return parts


def _write_shapefile(parts: dict[str, bytes], copy: Path, name: str, log: list[Remark]) -> str:
    if ".shx" not in parts:
        raise InputError(f"{name} needs its .shx file beside it. Copy all the files of its name.")
    if ".dbf" not in parts:
        text = "A shapefile has no .dbf file beside it, so its names and other columns are lost"
        log.append(Remark("warning", text, source=name))
    if not all(parts[ending].startswith(_SHAPEFILE) for ending in (".shp", ".shx")):
        raise _damaged(name, "its parts are not those of a shapefile")
    _refuse_other_files(parts.get(".prj", b"").decode("latin-1"), name)
    for ending in parts.keys() & set(_SHAPEFILE_PARTS):
        copy.with_suffix(ending).write_bytes(parts[ending])
    return copy.stem


def _plain_layers(copy: Path, name: str) -> list[str]:
    """A GeoPackage's layers, once the copy has lost all that runs SQL or stands for other files:
    its views, triggers and virtual tables."""
    try:
        with closing(sqlite3.connect(copy, isolation_level=None)) as base:
            base.execute("PRAGMA trusted_schema = OFF")
            base.execute("PRAGMA writable_schema = ON")
            base.execute(
                "DELETE FROM sqlite_master WHERE sql NOT LIKE 'CREATE TABLE %' "
                "AND sql NOT LIKE 'CREATE INDEX %' AND sql NOT LIKE 'CREATE UNIQUE INDEX %'"
            )
        with closing(sqlite3.connect(copy, isolation_level=None)) as base:
            base.execute("PRAGMA trusted_schema = OFF")
            tables = [row[0] for row in base.execute("SELECT name FROM sqlite_master")]
            if "gpkg_geometry_columns" not in tables:
                return []
            for table in tables:
                computed = "SELECT name FROM pragma_table_xinfo(?) WHERE hidden = 2"
                if column := base.execute(computed, [table]).fetchone():
                    raise InputError(
                        f"{name} computes its column {column[0]!r} with SQL, which is not run. "
                        "Export the layer as a new file."
                    )
            for row in base.execute("SELECT * FROM gpkg_spatial_ref_sys"):
                _refuse_other_files(" ".join(map(str, row)), name)
            layers = [row[0] for row in base.execute("SELECT * FROM gpkg_geometry_columns")]
    except (sqlite3.Error, UnicodeError) as error:
        raise _damaged(name, error) from error
    return [layer for layer in layers if layer in tables]


def _with_gdal(
    copy: Path, layer: str, name: str, encoding: str | None
) -> tuple[Geometries, str | None, pd.DataFrame]:
    import pyogrio
    import shapely
    from pyogrio import errors

    own = copy.suffix == ".gpkg" or copy.with_suffix(".cpg").exists()
    try:
        with warnings.catch_warnings():
            # GDAL remarks on measured geometries, versions and the indexes that the copy has lost.
            warnings.simplefilter("ignore")
            count = pyogrio.read_info(copy, layer=layer, force_feature_count=True)["features"]
            refuse_size(name, count, MOST_FEATURES, "features")
            meta, _, shapes, columns = pyogrio.raw.read(
                copy, layer=layer, encoding=None if own else encoding, force_2d=True
            )
            geometries = shapely.from_wkb(shapes)
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(f"{name}: its text is not UTF-8. Save it again as UTF-8.") from error
    except (errors.DataSourceError, errors.DataLayerError, errors.CRSError) as error:
        raise _damaged(name, str(error).replace(str(copy), name)) from error
    except (shapely.errors.ShapelyError, NotImplementedError, ValueError, LookupError) as error:
        raise _damaged(name, error) from error
    if copy.suffix == ".shp" and copy.stat().st_size < _stated_size(copy):
        raise _damaged(name, "it is cut short")
    if copy.suffix == ".shp" and copy.with_suffix(".dbf").exists() and not len(columns):
        raise _damaged(name, "its .dbf file cannot be read")
    table = dict(zip(meta["fields"], columns, strict=True))
    return geometries, meta["crs"], pd.DataFrame(table, index=range(len(geometries)))


def _stated_size(shapefile: Path) -> int:
    with shapefile.open("rb") as file:
        return 2 * int.from_bytes(file.read(28)[24:], "big")


def _projection(
    stated: str | None, given: "Projection | None", name: str, log: list[Remark]
) -> "CRS | None":
    # A GeoPackage without a projection has one of these stand-ins.
    if stated is None or re.search("Undefined (geographic |cartesian )?SRS", stated, re.I):
        return None if given is None else parse_crs(given)
    _refuse_other_files(stated, name)
    try:
        own = parse_crs(stated)
    except InputError as error:
        if given is None:
            raise InputError(f"{name}: {error}") from error
        return parse_crs(given)
    if given is not None and not own.equals(parse_crs(given), ignore_axis_order=True):
        text = "A file's own projection was used, and not the one that you gave"
        log.append(Remark("warning", text, source=name, detail=own.name))
    return own


def _refuse_other_files(definition: str, name: str) -> None:
    if _NAMES_A_FILE.search(definition):
        raise InputError(
            f"{name} defines a projection by another file, which is not opened. Save it in a "
            "projection with an EPSG code, such as EPSG:3031."
        )


def _damaged(name: str, reason: object) -> InputError:
    return InputError(f"{name} seems damaged ({str(reason)[:300]}). Get it or save it again.")
