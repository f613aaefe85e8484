"""Latitudes and longitudes for tables that hold x and y, and for vector files."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from snowstan.base.remarks import listing
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import EPSG, meaning, squash
from snowstan.readers.columns.table import NEEDS_CRS, Floats, Table
from snowstan.readers.columns.units import convert
from snowstan.readers.formats.decoding import MOST_ROWS, refuse_size
from snowstan.readers.formats.vector import Shapes, parse_crs

if TYPE_CHECKING:
    from pyproj import CRS

# No place on either ice sheet is further than this from its projection's origin.
_FURTHEST_KM = 10_000


def place_projected(table: Table, crs: Any) -> None:
    """Give a table of x and y a latitude and a longitude, if its projection is known."""
    pairs = {"lat": "y", "lon": "x"}
    if all(
        role in table.chosen and table.role_at(table.chosen[role]) == axis
        for role, axis in pairs.items()
    ) and any((np.abs(table.numbers(role)) > 360).any() for role in pairs):
        table.chosen = {pairs.get(role, role): at for role, at in table.chosen.items()}
    if not (table.has("x") and table.has("y")):
        return
    if table.has("lat", "lon") and not {"x", "y"} & table.chosen.keys():
        if crs is not None:
            table.remark("assumed", "A table's latitude and longitude were used, not its x and y")
        return
    stated = _stated_codes(table)
    if crs is None and len(stated) > 1:
        table.refuse(f"it names several projections: EPSG {listing(stated)}.", *NEEDS_CRS)
    if crs is None and not stated:
        if table.has("lat", "lon"):
            table.refuse("its x and y need a projection.", *NEEDS_CRS)
        return
    projection = parse_crs(f"EPSG:{stated[0]}" if crs is None else crs)
    if stated and str(projection.to_epsg()) not in stated:
        text = "x and y were read in the projection that you gave, against what the file says"
        table.remark("warning", text, f"EPSG {listing(stated)}")
    elif crs is None:
        table.remark("assumed", f"x and y were taken to be in EPSG:{stated[0]}, as the file says")
    x, y = _in_its_units(table, projection)
    _add_degrees(table, x, y, projection)


def _stated_codes(table: Table) -> list[str]:
    """EPSG codes in the names of x and y, else in a column of them, else above the table."""
    named = " ".join(table.label(table.position(axis)) for axis in "xy")
    codes = re.findall(EPSG, named, re.I)
    for position, header in enumerate(table.headers):
        if not codes and squash(header) in ("epsg", "epsgcode", "crs", "srs", "projection"):
            values = table.text_at(position).categories
            codes = [code for value in values for code in re.findall(r"\b[0-9]{4,5}\b", value)]
            if len(set(codes)) > 1:
                table.refuse("its rows are in several projections. Give each its own table.")
    return sorted(set(codes or re.findall(r"epsg\W{0,3}([0-9]{4,5})\b", table.preamble, re.I)))


def _in_its_units(table: Table, crs: "CRS") -> list[Floats]:
    values = {axis: table.numbers(axis) for axis in "xy"}
    stated = {axis: table.meaning(axis) for axis in "xy"}
    columns = " and ".join(table.label(table.position(axis)) for axis in "xy")
    rename = "Put their units in their names, as in x_m and y_m, or x_km and y_km."
    given = [each.units for each in stated.values() if each.units]
    furthest = max(np.nanmax(np.abs(each), initial=0) for each in values.values())
    if crs.is_geographic:
        if given or furthest > 360:
            table.refuse(f"{columns} are not in degrees, as {crs.name} is.", *NEEDS_CRS)
        return list(values.values())
    if any(each.unclear for each in stated.values()):
        table.refuse(f"the units of {columns} are not understood. {rename}")
    if not given:
        if 0 < furthest < _FURTHEST_KM:
            table.refuse(f"{columns} state no units, and are small enough to be km. {rename}")
        return list(values.values())
    metres = [convert(values[axis], "x", stated[axis].units or given[0]) for axis in "xy"]
    return [each / crs.axis_info[0].unit_conversion_factor for each in metres]


def _add_degrees(table: Table, x: Floats, y: Floats, crs: "CRS") -> None:
    from pyproj import Transformer

    lon, lat = map(np.asarray, Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y))
    blank = np.isnan(x + y)
    if (lost := ~blank & ~np.isfinite(lat + lon)).any():
        first = int(lost.argmax())
        table.refuse(
            f"row {table.frame.index[first]} is at x {x[first]:g}, y {y[first]:g}, which is no "
            f"place in {crs.name}. Correct it, or the projection."
        )
    for role, degrees in ("lat", lat), ("lon", lon):
        # Eight places are a millimetre.
        table.add(role, np.where(blank, np.nan, degrees if crs.is_geographic else degrees.round(8)))


def table_of_shapes(shapes: Shapes) -> Table:
    """A row for each point, and for each vertex of a line, with its feature's attributes."""
    import shapely

    headers = [cells.name(name) for name in shapes.attributes.columns]
    frame = shapes.attributes.set_axis(range(len(headers)), axis=1)
    table = Table(shapes.name, frame, headers, [""] * len(headers), [])
    if (areas := shapely.get_dimensions(shapes.geometries) == 2).any():
        table.refuse(
            f"feature {areas.argmax() + 1} is a polygon, where a place is wanted. Keep only points "
            "and lines."
        )
    if shapes.crs is None:
        table.refuse("it does not name its projection.", *NEEDS_CRS)
    counts = shapely.get_num_coordinates(shapes.geometries)
    refuse_size(shapes.name, int(counts.sum()), MOST_ROWS, "vertices")
    # A feature without a geometry stays, as a row without a position.
    feature = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
    xy = np.full((len(feature), 2), np.nan)
    xy[counts[feature] > 0] = shapely.get_coordinates(shapes.geometries)
    table.frame = frame.iloc[feature]
    if (several := counts[feature] > 1).any():
        text = "Each vertex of a line or a group of points was taken as a place"
        table.remark("assumed", text, f"{several.sum():,} places")
        vertex = pd.Series(feature).groupby(feature).cumcount().to_numpy() + 1
        for position, header in enumerate(headers):
            if meaning(header).role in ("site", "core", "name"):
                names = zip(table.text_at(position), vertex, several, strict=True)
                table.frame[position] = [f"{a} {n}" if a and many else a for a, n, many in names]
    _add_degrees(table, xy[:, 0], xy[:, 1], shapes.crs)
    _compare_with_attributes(table)
    return table


def _compare_with_attributes(table: Table) -> None:
    for position in range(len(table.headers) - 2):
        if (role := table.role_at(position)) in ("lat", "lon"):
            said = pd.to_numeric(table.frame[position], errors="coerce").to_numpy(dtype=float)
            apart = np.abs((said - table.numbers(role) + 180) % 360 - 180) > 0.06
            if apart.any():
                text = "Places were taken from the geometry, though an attribute disagrees"
                table.remark("warning", text, table.label(position))
