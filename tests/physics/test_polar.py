import numpy as np
import pytest
from cf_check import cf_problems, check_map_file
from scipy.spatial import Delaunay

from snowstan.base.errors import InputError, SnowstanWarning
from snowstan.physics.polar import (
    convex_hull,
    distance_outside,
    make_grid,
    polar_crs,
    to_lat_lon,
    to_xy,
)

SOUTH, NORTH = polar_crs([-80]), polar_crs([70])


def within(hull, lat, lon, crs=SOUTH):
    return (distance_outside(hull, *to_xy(lat, lon, crs)) == 0).tolist()


def test_crs_follows_the_hemisphere():
    assert (SOUTH.to_epsg(), NORTH.to_epsg()) == (3031, 3413)


@pytest.mark.parametrize("lat", [[-80, 70], [], [np.nan], [91]])
def test_no_crs_for_both_poles_or_no_place(lat):
    with pytest.raises(InputError):
        polar_crs(lat)


@pytest.mark.parametrize(("crs", "sign", "true", "lon0"), [(SOUTH, -1, 71, 0), (NORTH, 1, 70, -45)])
def test_projection_matches_the_ellipsoidal_formula(crs, sign, true, lon0):
    rng = np.random.default_rng(1)
    lat, lon = rng.uniform(60, 90, 50), rng.uniform(-180, 180, 50)
    e = 0.081819190842622

    def t(degrees):
        s = np.sin(np.radians(degrees))
        return np.tan(np.pi / 4 - np.radians(degrees) / 2) * ((1 + e * s) / (1 - e * s)) ** (e / 2)

    m = np.cos(np.radians(true)) / np.sqrt(1 - (e * np.sin(np.radians(true))) ** 2)
    radius, angle = 6378137 * m * t(lat) / t(true), np.radians(lon - lon0)
    xy = to_xy(sign * lat, lon, crs)
    np.testing.assert_allclose(
        xy, [radius * np.sin(angle), -sign * radius * np.cos(angle)], atol=1e-3
    )
    np.testing.assert_allclose(to_lat_lon(*xy, crs), [sign * lat, lon], atol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(), (0,), (1,), (1, 1), (2,), (2, 3)])
def test_places_keep_their_shape_through_the_plane_and_back(shape):
    crs = polar_crs([-80])
    x, y = to_xy(np.full(shape, -80), np.full(shape, 30), crs)
    lat, lon = to_lat_lon(x, y, crs)
    assert x.shape == y.shape == lat.shape == lon.shape == shape
    assert np.allclose(lat, -80) and np.allclose(lon, 30)


def test_hull_around_the_pole_holds_the_pole():
    hull = convex_hull([-80, -80, -80, -80, -89], [0, 90, 180, -90, 10])
    assert len(hull) == 4
    assert within(hull, [-90, -85, -81, -79], [0, 135, 45, 0]) == [True, True, False, False]


def test_hull_across_the_dateline_takes_the_short_way():
    lat = [-78, -78, -82, -82]
    hull = convex_hull(lat, [170, -170, 170, -170])
    assert within(hull, [-80, -80, -80, -80, -90], [180, -175, 0, 160, 0]) == [
        True,
        True,
        False,
        False,
        False,
    ]
    np.testing.assert_allclose(np.sort(convex_hull(lat, [170, 190, 170, 190]), 0), np.sort(hull, 0))


@pytest.mark.parametrize(
    ("lat", "lon", "corners"),
    [
        ([-75], [10], 1),
        ([-90, -90, -90], [0, 50, 100], 1),
        ([-75, -75], [180, -180], 1),
        ([-75, -76], [10, 12], 2),
        ([72, 70, 76, 74], [-40] * 4, 2),
        ([-80, -90, -80], [30, 0, -150], 2),
    ],
)
def test_sites_that_enclose_no_area_get_a_strip(lat, lon, corners):
    grid = make_grid(lat, lon)
    assert len(grid.hull) == corners
    assert distance_outside(grid.hull, *to_xy(lat, lon, grid.crs)).max() < 1e-3
    assert grid.inside.sum() == pytest.approx(2500, rel=0.15)
    assert distance_outside(grid.hull, *np.meshgrid(grid.x, grid.y))[grid.inside].max() <= 10_001


@pytest.mark.parametrize("seed", range(12))
def test_grid_covers_the_hull_and_every_site(seed):
    rng = np.random.default_rng(seed)
    crs = (SOUTH, NORTH)[seed % 2]
    xy = rng.uniform(-1e6, 1e6, 2) + rng.normal(
        0, 10 ** rng.uniform(1, 5.7), (rng.integers(3, 30), 2)
    )
    grid = make_grid(*to_lat_lon(*xy.T, crs))
    assert grid.inside.sum() == pytest.approx(2500, rel=0.05)
    cells = np.stack(np.meshgrid(grid.x, grid.y), axis=-1)
    truly = Delaunay(xy).find_simplex(cells) >= 0
    np.testing.assert_array_equal(
        distance_outside(grid.hull, cells[..., 0], cells[..., 1]) == 0, truly
    )
    assert grid.inside[truly].all()
    column, row = np.round((xy - cells[0, 0]) / (1000 * grid.spacing_km)).astype(int).T
    assert grid.inside[row, column].all()
    np.testing.assert_allclose(np.stack(to_xy(grid.lat, grid.lon, crs), -1), cells, atol=1e-2)


def test_distance_to_an_edge_and_to_a_corner():
    square = np.array([[0, 0], [10, 0], [10, 10], [0, 10.0]])
    np.testing.assert_allclose(distance_outside(square, [5, 13, 5], [-2, 14, 5]), [2, 5, 0])


def test_region_and_spacing():
    grid = make_grid([-80], [0], spacing_km=50, region=(-1e5, 2e5, 0, 1e5))
    assert grid.x.tolist() == [-1e5, -5e4, 0, 5e4, 1e5, 1.5e5, 2e5]
    assert grid.y.tolist() == [0, 5e4, 1e5]
    assert grid.inside.all()
    assert grid.lat[0, 2] == -90
    with pytest.warns(SnowstanWarning, match="read as metres"):
        make_grid([-80], [0], region=(-120, -100, -82, -78))


@pytest.mark.parametrize(
    "options",
    [
        {"points": 0},
        {"spacing_km": 0},
        {"spacing_km": np.nan},
        {"spacing_km": 0.001},
        {"region": (1e5, 0, 0, 1e5)},
        {"region": (0, 1e5, 0)},
        {"region": (0, np.inf, 0, 1e5)},
    ],
)
def test_bad_grids_are_refused(options):
    with pytest.raises(InputError):
        make_grid([-80, -75, -70], [0, 90, 40], **options)


def mapped(sign):
    grid = make_grid(sign * np.array([70, 75, 80]), [-40, -55, 170], points=200)
    dataset = grid.to_dataset().assign_attrs(title="Latitude", history="Made by a test")
    attrs = {"long_name": "a made-up field", "units": "m", "grid_mapping": "crs"}
    return dataset.assign(field=(("y", "x"), np.where(grid.inside, grid.lon, np.nan), attrs))


@pytest.mark.parametrize(("sign", "epsg"), [(-1, 3031), (1, 3413)])
def test_file_is_cf_and_its_crs_is_recognised(tmp_path, sign, epsg):
    mapped(sign).to_netcdf(tmp_path / "map.nc")
    check_map_file(tmp_path / "map.nc", epsg)


def test_the_cf_check_can_fail(tmp_path):
    dataset = mapped(-1)
    del dataset["crs"].attrs["latitude_of_projection_origin"]
    dataset.to_netcdf(tmp_path / "map.nc")
    assert "latitude_of_projection_origin" in " ".join(cf_problems(tmp_path / "map.nc"))
