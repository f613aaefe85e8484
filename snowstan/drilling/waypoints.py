"""A plan's cores as points for a GPS or a GIS."""

import json
import os
import re
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.files import atomic_write

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def check_waypoints_name(path: str | os.PathLike[str]) -> None:
    """The name's ending gives the format."""
    if Path(path).suffix.lower() not in (".geojson", ".json", ".kml"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .geojson or .kml.")


def write_waypoints(table: pd.DataFrame, about: str, path: str | os.PathLike[str]) -> None:
    """A point for each row of a plan's table, with the other columns as its properties."""
    check_waypoints_name(path)
    rows = json.loads(table.to_json(orient="records"))
    text = _kml(rows, about) if Path(path).suffix.lower() == ".kml" else _geojson(rows, about)
    with atomic_write(path) as temporary:
        temporary.write_text(text, "utf-8")


def _position(row: dict) -> list[float]:
    return [round((row["lon"] + 180) % 360 - 180, 6), row["lat"]]


def _properties(row: dict) -> dict:
    return {k: v for k, v in row.items() if k not in ("lat", "lon") and v is not None}


def _geojson(rows: list[dict], about: str) -> str:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": _position(row)},
            "properties": _properties(row),
        }
        for row in rows
    ]
    whole = {"type": "FeatureCollection", "description": about, "features": features}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


def _kml(rows: list[dict], about: str) -> str:
    def add(parent: Element, tag: str, text: object) -> None:
        SubElement(parent, tag).text = _NOT_IN_XML.sub(" ", str(text))

    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    add(document, "name", "Drilling plan")
    add(document, "description", about)
    for row in rows:
        mark = SubElement(document, "Placemark")
        add(mark, "name", f"{row['rank']}: {row['site']}, {row['depth_m']:g} m")
        data = SubElement(mark, "ExtendedData")
        for name, value in _properties(row).items():
            add(SubElement(data, "Data", name=name), "value", value)
        add(SubElement(mark, "Point"), "coordinates", ",".join(f"{x:.6f}" for x in _position(row)))
    indent(root)
    return tostring(root, "unicode", xml_declaration=True) + "\n"
