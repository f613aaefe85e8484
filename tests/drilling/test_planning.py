import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from built_fits import assemble, herron_langway_fit, layered_variables, places, spatial_variables
from monte_carlo import assert_sd
from outlines import geojson, sector

import snowstan
from snowstan import InputError, SnowstanWarning, plots
from snowstan.cli import main
from snowstan.drilling import planning, search
from snowstan.drilling.quantities import QUANTITIES
from snowstan.physics.geometry import distance_km
from snowstan.physics.polar import polar_crs, to_xy

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")

SITES = places([-80.0, -82, -83.5, -85], [-112.0, -120, -105, -125], site=["a", "=b", "c & d", "e"])
TRAVERSE = [[-112, -80], [-118, -82], [-105, -83.5]]


@pytest.fixture(scope="module")
def fit(small_fit):
    return assemble(small_fit, *layered_variables(sites=8, draws=100))


def drill(fit, *given, **options):
    return snowstan.drill(fit, *given, **{"at": SITES, "progress": False} | options)


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_the_sd_before_is_that_of_the_predictions(small_fit, quantity):
    depth = None if quantity.startswith("depth") else 20
    plan = drill(small_fit, 1, quantity=quantity, quantity_depth=depth, goal="mean")
    draws = snowstan.joint_draws(small_fit, SITES, [20], seed=1)[quantity].squeeze()
    draws = draws.clip(max=plan.quantity.column.limit_m if depth is None else None)
    assert_sd(draws.T, plan.targets["sd_before"].to_numpy())
    assert_sd(draws.mean("site"), plan.table["sd_before"][0])


@pytest.mark.parametrize("model", ["svsd", "svsd_independent", "svsd_factor2", "smoothed_cubic1"])
def test_every_kind_of_field_is_planned_for(small_fit, model):
    spec, variables = spatial_variables(small_fit, model, nugget=True, trends=True, draws=600)
    fit = assemble(small_fit, spec, variables)
    with pytest.warns(SnowstanWarning, match="overstated. Plan with a fit of layered_svsd"):
        plan = drill(fit, 2, quantity_depth=30, depths=[40])
    draws = snowstan.joint_draws(fit, SITES, [30], seed=1)["firn_air_content"].squeeze()
    assert_sd(draws.T, plan.targets["sd_before"].to_numpy())
    # With independent errors a core all but settles its own site.
    drilled = plan.targets[plan.targets["site"].isin(plan.table["site"])]
    assert (drilled["sd_after"] < 0.25 * drilled["sd_before"]).all()


def test_a_layered_fit_gets_no_such_warning_but_few_draws_do(fit):
    with pytest.warns(SnowstanWarning) as caught:
        drill(fit, 1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "layered_svsd" not in said and "Gains from 100 draws" in said


@pytest.mark.parametrize("seed", range(4))
def test_the_search_keeps_its_limits_and_its_sums_agree_with_the_score(fit, monkeypatch, seed):
    """The score is one dense factorisation, and the search a chain of updates."""
    rng, choices, best = np.random.default_rng(seed), [], search.Search.best
    monkeypatch.setattr(search.Search, "best", lambda *a: choices.append(best(*a)) or choices[0])
    sites = places(rng.uniform(-85, -78, 9), rng.uniform(-135, -95, 9), cost=rng.uniform(0, 4, 9))
    budget, n, goal = rng.uniform(6, 25), int(rng.integers(2, 7)), ["each", "mean"][seed % 2]
    options = {"budget": budget, "metre_cost": 0.1, "depths": [6, 20, 54], "goal": goal}
    table = drill(fit, n, candidates=sites, quantity_depth=54, **options).table
    assert len(table) <= n and table["site"].is_unique
    np.testing.assert_allclose(table["core_cost"], table["cost"] + 0.1 * table["depth_m"])
    assert table["total_cost"].iloc[-1] == pytest.approx(table["core_cost"].sum())
    assert table["total_cost"].iloc[-1] <= budget
    assert (table["sd_after"] < table["sd_before"]).all()
    fall = table["sd_before"][0] ** 2 - table["sd_after"].iloc[-1] ** 2
    assert choices[0].gain == pytest.approx(fall, rel=0.01)


def test_it_says_where_depth_does_not_pay(fit):
    shallow = drill(fit, 2, depths=[30, 60, 100], quantity="density", quantity_depth=0)
    assert (shallow.table["depth_m"] < 100).all()
    assert "does not pay to drill deeper at any of these sites" in shallow.advice[-1]
    deep = drill(fit, 2, depths=[10, 60], quantity_depth=60)
    assert (deep.table["depth_m"] == 60).all() and "drill deeper" not in str(deep)
    own = drill(fit, plan=SITES.assign(depth_m=100), quantity="density", quantity_depth=0)
    assert "does not pay to drill below" in own.advice[0]
    first = SITES[:1].assign(depth_m=own.table["enough_m"][0])
    enough = drill(fit, plan=first, quantity="density", quantity_depth=0).table["gain"][0]
    assert own.table["gain"][0] / 1.02 <= enough < own.table["gain"][0]


def test_costs_steer_the_choice(fit):
    def chosen(**options):
        return drill(fit, depths=[10, 60], quantity_depth=60, **options)

    first = chosen(n=1).table["site"][0]
    dear = SITES.assign(cost=np.where(SITES["site"] == first, 3, np.nan))
    assert first not in set(chosen(budget=3, site_cost=1, candidates=dear).table["site"])
    short = chosen(budget=15, metre_cost=1)
    assert short.table["depth_m"].tolist() == [10] and "Going on to 60 m" in str(short)
    assert "Every candidate has a core" in str(chosen(budget=99, site_cost=1))
    assert "fewer than 3 cores" in str(chosen(n=3, budget=2, site_cost=1))


def test_the_mean_and_the_weights_matter(fit):
    heavy = SITES.assign(weight=[0, 0, 1, 0])
    plan = drill(fit, 1, at=heavy)
    assert plan.table["site"][0] == "c & d"
    assert plan.table["sd_after"][0] == pytest.approx(plan.targets["sd_after"][2])


def test_a_traverse_or_an_area_limits_the_candidates(fit, tmp_path):
    line = geojson(tmp_path / "line.geojson", "LineString", TRAVERSE)
    area = geojson(tmp_path / "area.geojson", "Polygon", sector(-125, -115, -83, -81))
    along = drill(fit, 3, candidates=line, depths=[10]).table
    plane = polar_crs(-90)
    track = shapely.LineString(np.column_stack(to_xy(*np.transpose(TRAVERSE)[::-1], plane)))
    assert track.distance(shapely.points(*to_xy(along["lat"], along["lon"], plane))).max() < 1
    assert {"km 0.0"} < set(along["site"])
    inside = drill(fit, 3, within=area, points=30).table
    assert inside["lat"].between(-83, -81).all() and inside["lon"].between(-125, -115).all()
    assert drill(fit, 1, candidates=SITES, within=area).table["site"].tolist() == ["=b"]
    assert distance_km(-82, -120, -82, -118) == pytest.approx(31, abs=1)
    for reach_km, count in (1, 2), (35, 3):
        limited = drill(
            fit, budget=9, site_cost=1, candidates=SITES, within=line, reach_km=reach_km
        )
        assert len(limited.table) == count
        assert any(note.startswith(f"{count} of 4 candidates") for note in limited.notes)
    for option in "at", "region":
        basin = drill(fit, 1, **{"at": None, option: area}, points=30, goal="mean")
        assert basin.targets["lat"].between(-83, -81).all() and len(basin.targets) > 25


@pytest.fixture
def run(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("snowstan.cli.drill.load", lambda _: fit)
    SITES.to_csv("sites.csv", index=False)

    def command_line(text, status=0):
        assert main(["drill", "fit.nc", *text.split()]) == status
        return capsys.readouterr()

    return command_line


def test_a_written_plan_scores_the_same_and_its_waypoints_read_back(run, tmp_path):
    SITES.assign(cost=[1, 2, 3, 4]).to_csv("costs.csv", index=False)
    common = "--at sites.csv --metre-cost 0.1 --air-content-depth 40"
    said = run(f"{common} --candidates costs.csv --budget 40 --out a.csv --waypoints a.kml")
    assert "simulated cores" in " ".join(said.out.split()) and "sections of" in said.err
    run(f"{common} --plan a.csv --out b.csv --waypoints b.geojson --figure b.png")
    first, again = pd.read_csv("a.csv"), pd.read_csv("b.csv")
    assert " ".join(first.columns[:7]) == "rank site lat lon depth_m sd_before sd_after"
    pd.testing.assert_frame_equal(first, again, rtol=1e-3)
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")
    for name in "a.kml", "b.geojson":
        shapes = snowstan.read_shapes(name)
        lon, lat = shapely.get_coordinates(shapes.geometries).T
        np.testing.assert_allclose([lat, lon], first[["lat", "lon"]].T)
        assert set(shapes.attributes["site"]) == set(SITES["site"])
        back = drill(snowstan.cli.drill.load(""), plan=name, quantity_depth=40).table
        np.testing.assert_allclose(back["sd_after"], first["sd_after"], rtol=1e-3)
    assert "simulated" in json.loads((tmp_path / "b.geojson").read_text("utf-8"))["description"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "Give a number of cores"),
        ("--n 0", "from 1 to"),
        ("--n 5", "5 cores need as many candidates"),
        ("--n 1 --depths 0,10", "A core of 0 m"),
        ("--n 1 --candidates empty.csv", "no rows"),
        ("--n 1 --candidates north.csv", "candidates, a, =b, c & d, e would be in the other hemi"),
        ("--n 1 --at north.csv", "targets, a, =b, c & d, e would be in the other hemisphere"),
        ("--n 1 --at blank.csv", "weight of e is blank"),
        ("--n 1 --at zero.csv", "weight of 0"),
        ("--n 1 --region 0 1 0 1", "Give one"),
        ("--n 1 --candidates sites.csv --within far.geojson", "no candidates in the polygons"),
        ("--n 1 --within far.geojson --points 9", "no candidates: no place"),
        ("--n 1 --within point.geojson", "no line or polygon"),
        ("--n 1 --section-m 0", "--section-m"),
        ("--n 1 --quantity density", "at what depth"),
        ("--n 1 --quantity depth_550 --quantity-depth 9", "itself a depth"),
        ("--n 1 --air-content-depth 0", "0 everywhere"),
        ("--n 1 --depths 0.01:100:0.01", "too many"),
        ("--budget 5", "needs costs"),
        ("--budget 5 --site-cost 0", "needs costs"),
        ("--budget nan --site-cost 1", "--budget is nan"),
        ("--budget 5 --site-cost -1", "--site-cost is -1"),
        ("--budget 5 --site-cost 4.5 --metre-cost 0.1", "the cheapest, of 10 m, costs 5.5"),
        ("--budget 5 --candidates blank.csv", "cost of e is blank"),
        ("--plan sites.csv", "no column depth_m"),
        ("--plan zero.csv", "depth_m at a, =b"),
        ("--plan blank.csv", "depth_m at e is"),
        ("--plan zero.csv --n 2 --depths 9", "Leave out --depths, --n"),
        ("--plan kept.csv", "would be lost"),
        ("--n 1 --waypoints plan.gpx", ".geojson or .kml"),
        ("--n 1 --figure plan.doc", ".png"),
        ("--n 1 --figure ./kept.csv", "a file of its own"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(run, tmp_path, text, words):
    names, gaps = ["weight", "cost", "depth_m"], [1, 1, 1, np.nan]
    SITES[:0].to_csv("empty.csv", index=False)
    SITES.assign(lat=75, lon=[-40, -41, -42, -43]).to_csv("north.csv", index=False)
    SITES.assign(**dict.fromkeys(names, gaps)).to_csv("blank.csv", index=False)
    SITES.assign(**dict.fromkeys(names, 0)).to_csv("zero.csv", index=False)
    geojson(tmp_path / "far.geojson", "Polygon", sector(60, 70, -72, -70))
    geojson(tmp_path / "point.geojson", "Point", [-110, -80])
    (tmp_path / "kept.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    said = run(f"--at sites.csv --out kept.csv {text}", status=2).err.splitlines()
    (message,) = (line for line in said if not line.startswith("warning"))
    assert words in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_fits_that_cannot_be_planned_with(small_fit, fit):
    with pytest.raises(InputError, match="spatial model"):
        drill(herron_langway_fit(small_fit, 10), 1)
    with pytest.raises(InputError, match="needs a fit"):
        drill("fit.nc", 1)
    with pytest.raises(InputError, match="draws all agree"):
        drill(small_fit, 1, at=small_fit.spec.sites[:1], draws=1)


def test_a_built_in_fit_plans_without_measurements():
    fit = snowstan.load("builtin:greenland")
    sites = places([72.0, 75, 77], [-40.0, -45, -48], -28, temperature_sd_c=2)
    plan = drill(fit, 2, at=sites)
    exact = sites.drop(columns="temperature_sd_c")
    air = snowstan.joint_draws(fit, exact, [100], seed=1)["firn_air_content"].squeeze()
    assert_sd(air.T, plan.targets["sd_before"].to_numpy())
    assert 0.2 < plan.table["gain"].sum() < 2 / 3
    assert "climate as exact" in " ".join(plan.notes) and "nearest core" in plan.notes[-1]


def test_a_regional_prior_widens_theta_away_from_its_sites(small_fit, monkeypatch):
    def spread(_, sites):
        return np.where(sites["lat"].to_numpy()[:, None] > -80.5, 2.0, 1.0) * np.ones(12)

    spec, variables = layered_variables(sites=8, draws=1000)
    monkeypatch.setattr(type(spec.prior), "theta_spread", spread)
    fit = assemble(small_fit, spec, variables)
    air = snowstan.joint_draws(fit, SITES, [20], seed=1)["firn_air_content"].squeeze()
    found = drill(fit, 1, quantity_depth=20).targets["sd_before"]
    assert_sd(air.T, found.to_numpy())


def test_a_horizon_far_below_the_cores_is_refused(small_fit):
    rows = small_fit.cores.measurements
    like = replace(
        small_fit,
        spec=replace(
            small_fit.spec,
            cores=replace(small_fit.cores, measurements=rows[rows["depth_m"] < 12.9]),
        ),
    )
    vars(like)["verdict"] = small_fit.verdict
    shallow = assemble(small_fit, *spatial_variables(like, "svsd", True, False, draws=50))
    with pytest.raises(InputError, match="far under the cores"):
        drill(shallow, 1, quantity="depth_830")
    assert planning._offered(shallow, None).tolist() == [10, 12]


@pytest.mark.parametrize("targets", [None, SITES, SITES[:1]], ids=["cells", "sites", "one site"])
def test_the_figure_shows_the_plan(fit, targets):
    twice = pd.concat([SITES, SITES[:1]]).assign(depth_m=20, site=list("abcde"))
    plan = drill(fit, plan=twice, at=targets, points=30, site_cost=2)
    figure = plots.plot_plan(plan)
    panels = {axes.get_title(): axes for axes in figure.axes}
    after = panels["Sd after"]
    shown = (
        after.images[0]
        if targets is None
        else next(c for c in after.collections if c.get_array() is not None)
    )
    np.testing.assert_allclose(np.ma.compressed(shown.get_array()), plan.targets["sd_after"])
    ranks = [text for text in after.texts if text.get_gid() == "rank"]
    spots = np.array([text.get_position() for text in ranks])
    assert [text.get_text() for text in ranks] == list("12345")
    xy = np.column_stack(to_xy(twice["lat"], twice["lon"], polar_crs(-90))) / 1000
    np.testing.assert_allclose(spots[:4], xy[:4])
    assert np.hypot(*(spots[4] - spots[0])) > 0.05 * np.ptp(after.get_xlim())
    (line,) = panels["What is left, against the cost"].lines
    np.testing.assert_allclose(line.get_xydata()[1:], plan.table[["total_cost", "sd_after"]])
    assert "Simulated cores" in [text.get_text() for text in figure.texts]
