import shutil
from functools import partial

import pandas as pd
import pytest
import xarray as xr

import snowstan
from snowstan.cli import main
from snowstan.physics import polar
from snowstan.reporting import demonstration, figures

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


def test_the_whole_job_on_a_small_survey(tmp_path, monkeypatch, capsys):
    snowstan.simulate(3, sites=10, measurements=900).save(tmp_path / "survey")
    monkeypatch.setattr(demonstration, "example_path", lambda: tmp_path / "survey")
    monkeypatch.setattr(demonstration, "make_map", partial(snowstan.make_map, points=40))
    monkeypatch.setattr(demonstration, "_PLAN_CELLS", 30)
    # The report's own tests draw the other figures.
    monkeypatch.setattr(figures, "of_map", lambda *given, of=figures.of_map: of(*given)[:1])
    monkeypatch.setattr(figures, "of_posterior", lambda fit: [])
    out = tmp_path / "demo"
    assert main(["demo", "--out", str(out), "--chains", "2", "--draws", "20", "--seed", "4"]) == 0

    printed = capsys.readouterr().out
    assert "simulated" in printed.splitlines()[0] and "critical_density1" in printed
    assert {path.name for path in out.iterdir()} == set(demonstration.FILES)
    assert all(str(path) in printed for path in out.iterdir())
    fit = snowstan.load(out / "fit.nc")
    assert fit.attrs["seed"] == 4 and fit.sample_stats["lp"].shape == (2, 20)
    table = pd.read_csv(out / "predictions.csv")
    again = fit.predict(out / "sites.csv", [100.0])["median"].to_numpy().ravel()
    assert table.loc[table["depth_m"] == 100, "median"].to_numpy() == pytest.approx(again, abs=0.1)
    assert "simulated" in xr.load_dataset(out / "map.nc").attrs["title"]
    assert "Firn air content and horizons" in (out / "report.html").read_text("utf-8")
    plan = pd.read_csv(out / "plan.csv")
    assert len(plan) == 5 and (plan["sd_after"] < plan["sd_before"]).all()
    assert printed.index("report.html") < printed.index("5 cores with")
    demonstration._check_folder(out, fit.cores)  # may be run again


def test_its_sites_lie_among_the_embedded_cores():
    cores, sites = pd.read_csv(snowstan.example_path() / "cores.csv"), demonstration._SITES
    hull = polar.convex_hull(cores["lat"], cores["lon"])
    x, y = polar.to_xy(sites["lat"], sites["lon"], polar.polar_crs(-90))
    assert not polar.distance_outside(hull, x, y).any()


@pytest.mark.parametrize("name", ["fit.nc", "map.nc"])
def test_it_replaces_nothing_of_the_users(name, small_fit_path, tmp_path):
    shutil.copy(small_fit_path, tmp_path / name)
    with pytest.raises(snowstan.InputError, match=f"holds {name}"):
        snowstan.demo(tmp_path)
    assert (tmp_path / name).read_bytes() == small_fit_path.read_bytes()
