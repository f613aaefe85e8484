"""Latitudes and longitudes for tables that hold x and y, and for vector files."""

import re
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import listing
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import EPSG, meaning, squash
from snowstan.readers.columns.table import NEEDS_CRS, Floats, Table
from snowstan.readers.columns.units import convert
from snowstan.readers.formats.decoding import MOST_ROWS, refuse_size
from snowstan.readers.formats.vector import Shapes, parse_crs
from snowstan.readers.options import Projection
from snowstan.readers.plausible import on_ice_sheet

if TYPE_CHECKING:
    from pyproj import CRS

# No place on either ice sheet is further than this from its projection's origin.
_FURTHEST_KM = 10_000
_POLAR = {"EPSG:3031": "Antarctica", "EPSG:3413": "Greenland"}


def place_projected(table: Table, crs: "Projection | None") -> None:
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
        # The places may come from another table, and then x and y need not even be numbers.
        with suppress(InputError):
            x, y = (table.numbers(axis) for axis in "xy")
            table.unplaced = _likely_projections(x, y, _stated_units(table))
        if table.has("lat", "lon"):
            table.refuse(f"its x and y need a projection. {table.unplaced}".strip(), *NEEDS_CRS)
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


def _stated_units(table: Table) -> str | None:
    return table.meaning("x").units or table.meaning("y").units


def _degrees(x: Floats, y: Floats, crs: "Projection") -> tuple[Floats, Floats]:
    """Latitudes and longitudes, infinite where the projection has none."""
    from pyproj import Transformer

    from snowstan.physics.polar import transformed

    lon, lat = transformed(Transformer.from_crs(crs, 4326, always_xy=True), x, y)
    return lat, lon


def _first_place(lat: Floats, lon: Floats) -> str | None:
    """The first of some places in words, if most of them are on an ice sheet."""
    known = ~np.isnan(lat + lon)
    if (on_ice_sheet(lat, lon) & (np.abs(lon) <= 180)).sum() <= known.sum() / 2:
        return None
    return f"{lat[known][0]:.2f}, {lon[known][0]:.2f}"


def _as_degrees(x: Floats, y: Floats) -> str:
    """A sentence that says so, if x and y could be a longitude and a latitude."""
    east = np.where((x > 180) & (x <= 360), x - 360, x)
    if place := _first_place(y, east):
        return f"The values may be degrees: EPSG:4326 would put the first at {place}."
    if place := _first_place(x, y):
        return f"The values may be degrees: call x lat and y lon to put the first at {place}."
    return ""


def _likely_projections(x: Floats, y: Floats, units: str | None) -> str:
    """Sentences on each usual projection that would put the places on an ice sheet."""
    x, y = x[:1000], y[:1000]
    if degrees := _as_degrees(x, y):
        return degrees
    small = units != "m" and np.nanmax(np.abs([x, y]), initial=0) < _FURTHEST_KM
    scale = 1000 if small else 1
    choices = [
        f"{code}, for {region}, would put the first at {place}"
        for code, region in _POLAR.items()
        if (place := _first_place(*_degrees(x * scale, y * scale, code)))
    ]
    others = "A UTM zone has its own code, such as EPSG:32624 for 24N."
    if not choices:
        return f"Neither {' nor '.join(_POLAR)} would put them on an ice sheet. {others}"
    taken = "km" if small else "m"
    return f"If they are in {taken}, " * (taken != units) + f"{'; '.join(choices)}. {others}"


def _in_its_units(table: Table, crs: "CRS") -> list[Floats]:
    x, y = (table.numbers(axis) for axis in "xy")
    columns = " and ".join(table.label(table.position(axis)) for axis in "xy")
    units, degrees = _stated_units(table), _as_degrees(x, y)
    furthest = np.nanmax(np.abs([x, y]), initial=0)
    if crs.is_geographic:
        if furthest > 360 or (units and not degrees):
            choices = _likely_projections(x, y, units)
            table.refuse(f"{columns} are not in degrees, as {crs.name} is. {choices}", *NEEDS_CRS)
        if units:
            text = "x and y were read as degrees, as the projection has them, against their headers"
            table.remark("warning", text, columns)
        return [x, y]

    def place_if(units: str) -> str | None:
        # Far enough out, a polar projection reaches the other ice sheet.
        if units == "km" and not small:
            return None
        scale = convert(np.ones(1), "x", units) / crs.axis_info[0].unit_conversion_factor
        return _first_place(*_degrees(x[:1000] * scale, y[:1000] * scale, crs))

    small = 0 < furthest < _FURTHEST_KM
    unclear = any(table.meaning(axis).unclear for axis in "xy")
    if unclear or (small and not units):
        choices = "; ".join(
            f"x_{each} and y_{each} would put the first at {place}"
            for each in (["km"] if degrees else ["km", "m"])
            if (place := place_if(each))
        )
        problem = f"{columns} state no units, and are small enough to be km."
        table.refuse(
            (f"the units of {columns} are not understood." if unclear else problem)
            + f" {degrees}".rstrip()
            + (
                f" {'If not, put' if degrees else 'Put'} their units in their names: {choices}."
                if choices
                else f" In neither m nor km does {crs.name} put them on an ice sheet."
            )
        )
    if not units:
        return [x, y]
    if units == "km" and furthest >= _FURTHEST_KM and (place := place_if("m")):
        table.refuse(
            f"{columns} are too large to be km. Put their true units in their names: x_m and y_m "
            f"would put the first at {place}."
        )
    if place := place_if(units):
        text = f"x and y were read in {units} of {crs.name}, which puts the first at {place}"
        if degrees:
            table.remark("warning", f"{text}. {degrees.rstrip('.')}", columns)
        elif units == "m" and small and (other := place_if("km")):
            table.remark("warning", f"{text}. They may be km, which would give {other}", columns)
    metres = [convert(table.numbers(a), "x", table.meaning(a).units or units) for a in "xy"]
    return [each / crs.axis_info[0].unit_conversion_factor for each in metres]


def _add_degrees(table: Table, x: Floats, y: Floats, crs: "CRS") -> None:
    lat, lon = _degrees(x, y, crs)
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
        x, y = shapely.get_coordinates(shapes.geometries).T
        choices = _likely_projections(x, y, "m")
        table.refuse(f"it does not name its projection. {choices}", *NEEDS_CRS)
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
