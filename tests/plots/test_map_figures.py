from types import SimpleNamespace

import numpy as np
import pytest
from pyproj import Geod
from shaped_fits import changed

import snowstan
from snowstan import InputError, plots
from snowstan.physics.polar import to_lat_lon, to_xy
from snowstan.plots.basemap import Sheet, graticule

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")

PLACES = {
    "around the pole": (np.full(11, -87.0), np.linspace(-170, 170, 11)),
    "across the dateline": (np.linspace(-80, -76, 11), np.resize([175.0, -172, 179], 11)),
    "Greenland": (np.linspace(66, 78, 11), np.resize([-45.0, -38, -42], 11)),
    "one place": (np.full(11, 72.58), np.full(11, -38.46)),
}


@pytest.fixture(scope="module")
def mapped(small_fit):
    return snowstan.make_map(small_fit, points=60, draws=100)


def panels(figure):
    return {axes.get_title(): axes.images[0] for axes in figure.axes if axes.images}


def drawn(axes):
    return SimpleNamespace(**{line.get_gid(): line for line in axes.lines if line.get_gid()})


@pytest.mark.parametrize("place", PLACES)
def test_a_map_shows_cores_hull_pole_and_a_true_graticule(small_fit, place):
    lat, lon = PLACES[place]
    sheet = Sheet(changed(small_fit.cores, lat=lat, lon=lon), 1, 3)
    axes = sheet.panel(0, 0, "")
    parts = drawn(axes)
    x, y = parts.cores.get_data()
    np.testing.assert_allclose(to_lat_lon(1000 * x, 1000 * y, sheet.crs), [lat, lon], atol=1e-6)
    assert np.all((sheet.box[0] < sheet.xy) & (sheet.xy < sheet.box[1]))
    assert {*map(tuple, parts.hull.get_xydata())} <= {*zip(x, y, strict=True)}
    pole, centre = parts.pole.get_xydata()[0], sheet.box.mean(axis=0)
    if place == "around the pole":
        assert not pole.any()
    else:
        towards = (pole - centre) / np.hypot(*(pole - centre))
        np.testing.assert_allclose(towards, -centre / np.hypot(*centre))
    # A kilometre is as long across as up.
    across, up = np.diff(axes.transData.transform([[0, 0], [1, 1]]), axis=0)[0]
    assert across == pytest.approx(up)

    lines = graticule(sheet.box, sheet.crs)
    assert 2 <= sum(label[-1] in "NS" for label, _ in lines) <= len(lines) - 2
    for label, path in lines:
        value, side = label.split("°")
        degrees = float(value) * (-1 if side in ("S", "W") else 1)
        found = to_lat_lon(*1000 * path[0], sheet.crs)[side not in ("N", "S")]
        assert (found - degrees + 180) % 360 == pytest.approx(180)


def test_stages_two_to_four_share_a_scale_that_holds_them(mapped, small_fit):
    images = panels(plots.plot_parameter_maps(mapped, small_fit.cores))
    assert len(images) == 19
    for name, title in ("A", "Prefactor A"), ("E", "Activation energy E"), ("k", "Rate k"):
        first, *rest = (images[title + stage] for stage in "₁₂₃₄")
        (limits,) = {image.get_clim() for image in rest}
        values = mapped[f"{name}_median"].sel(stage=[2, 3, 4])
        assert limits[0] <= values.min() and values.max() <= limits[1] != first.get_clim()[1]
        np.testing.assert_array_equal(rest[1].get_array().filled(np.nan), values.sel(stage=3))
    low, high = images["Critical density 2"].get_clim()
    assert high - low >= 0.999 * mapped["critical_density_iqr"].sel(transition=2).median()


def test_a_cell_is_drawn_at_its_own_place(mapped, small_fit):
    image = panels(plots.plot_probability_maps(mapped, small_fit.cores))["P(k₂ > k₄)"]
    cells = mapped["p_k2_gt_k4"].stack(cell=["y", "x"]).dropna("cell")
    for cell in cells[::7]:
        x, y = image.axes.transData.transform([cell["x"] / 1000, cell["y"] / 1000])
        assert image.get_cursor_data(SimpleNamespace(x=x, y=y)) == cell.item()


def test_a_horizon_that_no_cell_reaches_gets_words_and_no_scale(mapped, small_fit):
    blank = mapped.assign(
        {f"depth_830_{s}": np.nan * mapped["smb_m_we"] for s in ("median", "iqr")}
    )
    image = panels(plots.plot_firn_maps(blank, small_fit.cores))["Depth of 830 kg/m³"]
    assert image.colorbar is None
    assert "Too deep for these cores to tell" in [text.get_text() for text in image.axes.texts]


def test_bad_maps_are_refused(mapped, small_fit):
    with pytest.raises(InputError, match="make_map"):
        plots.plot_firn_maps(small_fit, small_fit.cores)
    with pytest.raises(InputError, match="'iqr'"):
        plots.plot_density_maps(mapped, small_fit.cores, "mean")
    with pytest.raises(InputError, match="hemispheres"):
        plots.plot_climate_maps(mapped, changed(small_fit.cores, lat=75.0))


@pytest.mark.parametrize(
    ("lat", "lon", "land", "sea"),
    [
        ([66.0, 78], [-45.0, -38], [(72.58, -38.46), (66.5, -46.3)], [(68, -57), (70, -19)]),
        ([-72.0, -84], [160.0, -150], [(-81, 179.9), (-81, -179.9), (-75, 158)], [(-75, 180)]),
    ],
)
def test_land_is_where_it_is_on_the_earth(small_fit, lat, lon, land, sea):
    sheet = Sheet(changed(small_fit.cores, lat=np.resize(lat, 11), lon=np.resize(lon, 11)), 1, 1)
    axes = sheet.panel(0, 0, "")
    (path,) = next(part for part in axes.collections if part.get_gid() == "land").get_paths()
    xy = np.column_stack(to_xy(*np.transpose(land + sea), sheet.crs)) / 1000
    assert path.contains_points(xy).tolist() == [True] * len(land) + [False] * len(sea)


@pytest.mark.parametrize("place", PLACES)
def test_the_scale_bar_is_true_on_the_ground_and_the_locator_marks_the_map(small_fit, place):
    lat, lon = PLACES[place]
    sheet = Sheet(changed(small_fit.cores, lat=lat, lon=lon), 1, 3)
    axes = sheet.panel(0, 2, "")
    sheet.key()
    ends = drawn(axes).scale.get_xydata()
    lat, lon = to_lat_lon(*1000 * (ends - ends.mean(axis=0) + sheet.box.mean(axis=0)).T, sheet.crs)
    (label,) = (text.get_text() for text in axes.texts if text.get_gid() == "scale")
    metres = Geod(ellps="WGS84").line_length(lon, lat)
    assert metres / 1000 == pytest.approx(float(label.removesuffix(" km")), rel=0.002)
    (locator,) = (axes for axes in sheet.figure.axes if axes.get_gid() == "locator")
    mark = locator.lines[0].get_xydata()
    np.testing.assert_allclose((mark.min(0) + mark.max(0)) / 2, sheet.box.mean(axis=0), atol=1e-6)
