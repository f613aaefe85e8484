"""Boxes of any width, and regions in distant parts."""

import tracemalloc
import warnings

import numpy as np
import pytest
import shapely
from outlines import geojson, sector

from snowstan.base.errors import InputError
from snowstan.physics.polar import make_grid, polar_crs, to_xy
from snowstan.prediction.mapping.regions import read_outline

PLANE = polar_crs(-80)
LONGITUDES = np.arange(-179.7, 180)


def covered(tmp_path, polygon, lat=-80):
    """Which of `LONGITUDES` a polygon holds, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        area = read_outline(geojson(tmp_path / "box.geojson", "Polygon", polygon), PLANE).area
    inside = shapely.contains_xy(area, *to_xy(np.full(360, lat), LONGITUDES, PLANE))
    return inside, " ".join(str(each.message) for each in caught)


def between(west, width):
    return (LONGITUDES - west) % 360 < width


def wrapped(lon):
    return (lon + 180) % 360 - 180


@pytest.mark.parametrize("seed", range(40))
def test_a_box_is_what_was_drawn_or_says_what_it_is(tmp_path, seed):
    rng = np.random.default_rng(seed)
    west, width = int(rng.integers(-180, 180)), int(rng.integers(1, 360))
    south, way = int(rng.choice([-90, -85])), int(rng.choice([1, -1]))

    # As GeoJSON defines a box, with longitudes that rise eastward.
    first = west - 360 * (west + width > 360)
    inside, said = covered(tmp_path, sector(first, first + width, south, -75))
    assert (inside == between(west, width)).all()
    assert bool(said) == (width > 180)

    # As people draw one: either way round, and over 180° with no cut.
    east = wrapped(west + width)
    inside, said = covered(tmp_path, [sector(west, east, south, -75)[0][::way]])
    right = (inside == between(west, width)).all()
    assert right or (inside == between(east, 360 - width)).all()
    if abs(east - west) > 180:
        assert "from longitude {} to {}.".format(*(west, east)[:: 1 if right else -1]) in said
    else:
        assert not said and (inside == between(min(west, east), abs(east - west))).all()

    # As the warning advises.
    lons = wrapped(west + width * np.array([0, 0.5, 1])).tolist()
    ring = [[lon, south] for lon in lons] + [[lon, -75] for lon in lons[::-1]]
    inside, said = covered(tmp_path, [[*ring, ring[0]][::way]])
    assert (inside == between(west, width)).all()
    assert not said


@pytest.mark.parametrize("way", [1, -1])
def test_the_likely_reading_of_a_doubtful_box(tmp_path, way):
    inside, said = covered(tmp_path, [sector(-30, 165, -85, -75)[0][::way]])
    assert (inside == between(-30, 195)).all()
    assert "195° east from longitude -30 to 165" in said
    inside, said = covered(tmp_path, sector(170, -170, -85, -75))
    assert (inside == between(170, 20)).all()
    assert "20° east from longitude 170 to -170" in said


def test_an_outline_round_the_pole_raises_no_doubt(tmp_path):
    ring = [[lon, -75 - (lon / 100) ** 2] for lon in range(-175, 180, 10)]
    inside, said = covered(tmp_path, [[*ring, ring[0]]], lat=-85)
    assert inside.all()
    assert not said


def test_distant_parts_take_a_byte_for_each_empty_cell():
    camps = shapely.MultiPolygon([shapely.box(a, a, a + 5e3, a + 5e3) for a in (1e5, 6e5)])
    tracemalloc.start()
    grid = make_grid([-80], [0], region=camps)
    lat, lon = grid.centres()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert grid.inside.size > 1e7
    assert peak < 1.5 * grid.inside.size
    assert len(grid.cells) == pytest.approx(2500, rel=0.05)
    assert shapely.intersects_xy(camps.buffer(1e-3), *to_xy(lat, lon, PLANE)).all()
    with pytest.raises(InputError, match="one part of it at a time"):
        make_grid([-80], [0], region=camps, points=25_000)
