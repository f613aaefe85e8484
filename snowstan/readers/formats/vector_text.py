"""GeoJSON and KML. Only geometries and attributes are read, so no link in them is followed."""

import json
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark
from snowstan.readers.columns.headers import meaning
from snowstan.readers.formats.decoding import decode, refuse_size

# The geometries, the name of their projection if it is known, and the attributes.
_Features = tuple[NDArray[np.object_], str | None, pd.DataFrame]
_BAD_SHAPE = (shapely.errors.ShapelyError, ValueError, TypeError, LookupError, AttributeError)
_DEGREES = "EPSG:4326"


def read_geojson(
    content: bytes, name: str, encoding: str | None, log: list[Remark], most: int
) -> _Features:
    """A collection's features, or a lone feature or geometry. More than `most` are refused."""
    text = decode(content, name, encoding, log)
    refuse_size(name, text.count('"Feature"'), most, "features")
    try:
        root = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid GeoJSON ({error}). Save it again.") from error
    features = root.get("features", [root if "geometry" in root else {"geometry": root}])
    if not isinstance(features, list):
        raise InputError(f"{name} is not valid GeoJSON: its features are no list. Save it again.")
    geometries, rows = [], []
    for number, feature in enumerate(features, start=1):
        try:
            shape, row = feature["geometry"], dict(feature.get("properties") or {})
            geometries.append(None if shape is None else shapely.geometry.shape(shape))
        except (*_BAD_SHAPE, OverflowError, RecursionError) as error:
            raise _bad_feature(name, number, error) from error
        rows.append(row)
    flat = shapely.force_2d(np.array(geometries, dtype=object))
    return flat, _geojson_crs(root.get("crs"), flat), _with_ids(_table(rows), features)


def _with_ids(table: pd.DataFrame, features: list[dict[str, Any]]) -> pd.DataFrame:
    """With the features' own `id`, unless a property names them or it only counts them from 0."""
    ids = [feature.get("id") for feature in features]
    named = any(
        meaning(name).role in ("site", "core", "name") for name in table.dropna(axis=1, how="all")
    )
    counted = len(table.columns) and all(str(each) == str(row) for row, each in enumerate(ids))
    if named or counted or all(each is None for each in ids):
        return table
    return table.assign(id=pd.Series(ids, dtype=object))


def _geojson_crs(member: Any, geometries: NDArray[np.object_]) -> str | None:
    """The standard allows only degrees, but files in metres are common, some with a `crs`."""
    if member is None:
        sizes = np.abs(shapely.get_coordinates(geometries))
        return None if (np.isfinite(sizes) & (sizes > 360)).any() else _DEGREES
    if "CRS84" in str(member):
        return _DEGREES
    code = re.search(r"EPSG(?:/0/|:[0-9.]*:|:|'.*'code': '?)([0-9]{4,6})\b", str(member), re.I)
    return f"EPSG:{code[1]}" if code else None


def read_kml(
    content: bytes, name: str, encoding: str | None, log: list[Remark], most: int
) -> _Features:
    """The placemarks of every folder. More than `most` are refused."""
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", content)
    if declared and not declared[1].lower().startswith(b"utf"):
        encoding = encoding or declared[1].decode()
    text = decode(content, name, encoding, log).lstrip()
    refuse_size(name, len(re.findall(r"</(?:\w+:)?Placemark", text)), most, "features")
    if "<!ENTITY" in text:
        raise InputError(f"{name} defines XML entities, which are not read. Save it as plain KML.")
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{name} is not valid KML ({error}). Save it again.") from error
    if root.find(".//{*}NetworkLink") is not None:
        remark = "A KML file's links to other files were not followed"
        log.append(Remark("warning", remark, source=name))
    geometries, rows = [], []
    for number, mark in enumerate(root.iterfind(".//{*}Placemark"), start=1):
        try:
            parts = list(_kml_shapes(mark))
        except _BAD_SHAPE as error:
            raise _bad_feature(name, number, error) from error
        geometries.append(_together(parts))
        row = {"name": mark.findtext("{*}name")}
        for data in (*mark.iterfind(".//{*}Data"), *mark.iterfind(".//{*}SimpleData")):
            row[data.get("name", "")] = data.findtext("{*}value", data.text)
        rows.append(row)
    return np.array(geometries, dtype=object), _DEGREES, _table(rows).dropna(axis=1, how="all")


def _kml_shapes(mark: ElementTree.Element) -> Iterator[Any]:
    for element in mark.iter():
        kind = element.tag.rpartition("}")[2]
        if kind == "Point":
            yield shapely.Point(_vertices(element))
        elif kind == "LineString":
            yield shapely.LineString(_vertices(element))
        elif kind == "Polygon":
            (outer,), inner = (
                list(map(_vertices, element.iterfind(f"{{*}}{side}BoundaryIs/{{*}}LinearRing")))
                for side in ("outer", "inner")
            )
            yield shapely.Polygon(outer, inner)
        elif kind == "Track":
            fixes = [_pair((fix.text or "").split()) for fix in element.iterfind("{*}coord")]
            yield shapely.LineString(fixes) if len(fixes) > 1 else shapely.Point(fixes)


def _vertices(element: ElementTree.Element) -> list[tuple[float, float]]:
    text = ",".join(part.strip() for part in element.findtext("{*}coordinates", "").split(","))
    return [_pair(vertex.split(",")) for vertex in text.split()]


def _pair(numbers: list[str]) -> tuple[float, float]:
    if len(numbers) not in (2, 3):
        raise ValueError(f"{','.join(numbers)!r} is not longitude,latitude with decimal points")
    return float(numbers[0]), float(numbers[1])


def _together(parts: list[Any]) -> Any:
    if len(parts) < 2:
        return parts[0] if parts else None
    kinds = {part.geom_type for part in parts}
    return getattr(shapely, f"Multi{kinds.pop()}" if len(kinds) == 1 else "GeometryCollection")(
        parts
    )


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows, index=range(len(rows)))


def _bad_feature(name: str, number: int, error: Exception) -> InputError:
    return InputError(
        f"{name}, feature {number}: its geometry cannot be read ({str(error)[:200]}). Correct it, "
        "or remove the feature."
    )
