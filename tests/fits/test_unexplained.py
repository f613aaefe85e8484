"""The cores that a verdict names, on simulated cores that are changed by known amounts."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from built_fits import herron_langway_fit

import snowstan
from snowstan.cli import main
from snowstan.fits import unexplained
from snowstan.model.specification import specify
from snowstan.physics.melt import MELT_ABOVE_C

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning", "error::FutureWarning")


def changed(fit, core, change):
    rows = fit.cores.measurements.copy()
    own = rows["core"] == core
    rows.loc[own, "density_kg_m3"] += change(rows["depth_m"][own].to_numpy())
    return replace(fit, spec=replace(fit.spec, cores=replace(fit.cores, measurements=rows)))


def one_core(like, change, temperature_c=-30.0, bottom=15.0, surface=0.35):
    """A core of Herron and Langway's firn plus a change, whose fitted curve starts at `surface`."""
    table = like.cores.table[:1].assign(temperature_c=temperature_c, smb_m_we=0.3)
    depth = np.arange(0.05, bottom, 0.1)
    density = snowstan.herron_langway(depth, temperature_c, 0.3) + change(depth)
    rows = like.cores.measurements.iloc[[0] * len(depth)].reset_index(drop=True)
    rows = rows.assign(depth_m=depth, top_m=depth - 0.05, bottom_m=depth + 0.05)
    cores = snowstan.Cores(table, rows.assign(density_kg_m3=density))
    fit = herron_langway_fit(like, 2, surface, cores)
    return fit.spec, unexplained.find(fit.spec, fit.posterior)


def ice_layers(depth):
    return np.where(depth % 2 > 1.8, 380.0, 0)


@pytest.mark.parametrize("shift", [120.0, -120.0])
def test_a_core_far_from_its_curve_takes_away_the_trusting_words(
    small_fit, shift, tmp_path, capsys
):
    fit = changed(small_fit, "sim-04", lambda depth: shift)
    assert fit.unexplained_cores.off_curve == {"sim-04": pytest.approx(shift, abs=15)}
    assert (fit.verdict.status, fit.verdict.unexplained_cores) == ("converged", ("sim-04",))
    assert "does not explain 1 of its 11 cores" in fit.verdict.text.split("\n")[0]
    assert "can be trusted" not in fit.verdict.text and "sim-04 (" in fit.verdict.text
    fit.save(tmp_path / "fit.nc")
    assert main(["summary", str(tmp_path / "fit.nc"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (
        list(found["unexplained_cores"]["off_curve"]) == ["sim-04"] and found["verdict"]["caveat"]
    )


def test_the_kept_fits_have_no_such_core(small_fit, layered_fit):
    assert small_fit.verdict.caveat == "" and layered_fit.unexplained_cores.names == ()


def test_a_core_that_its_curve_follows_is_still_far_from_its_prior(small_fit):
    spec, found = one_core(small_fit, lambda depth: 120.0, surface=0.49)
    assert found.names == ("sim-01",)
    assert found.off_prior["sim-01"] == pytest.approx(120, abs=8)
    assert unexplained.in_words(spec, found)[0] == "it does not explain its core"


@pytest.mark.parametrize("change", [ice_layers, lambda depth: 70.0], ids=["layers", "coarse"])
def test_ice_is_named_only_where_melt_is_likely(small_fit, change):
    spec, found = one_core(small_fit, change, MELT_ABOVE_C + 1)
    assert list(found.icy) == ["sim-01"]
    assert "--model melt_svsd" in unexplained.in_words(spec, found)[1][0]
    assert one_core(small_fit, change, MELT_ABOVE_C - 1)[1].names == ()


def test_a_warm_core_with_no_ice_gets_only_a_note(small_fit):
    clause, [note] = unexplained.in_words(*one_core(small_fit, lambda depth: 0.0, -18.0))
    assert clause == "" and "Melt is likely" in note


@pytest.mark.parametrize(
    ("change", "bottom", "named"),
    [
        (lambda depth: 110.0 * (depth < 10), 100, True),
        (lambda depth: 110.0, 2, False),
        (lambda depth: 200.0, 2, True),
        (lambda depth: 1000.0 * (depth < 0.3), 1, False),
    ],
    ids=["the top of a long core", "a pit's weather", "a pit beyond it", "wild readings"],
)
def test_what_counts_as_far(small_fit, change, bottom, named):
    assert bool(one_core(small_fit, change, bottom=bottom)[1].names) == named


def test_simulated_dry_cores_are_seldom_named_at_their_truth():
    named = 0
    for seed in range(4):
        survey = snowstan.simulate(seed, sites=50, measurements=1500, model="layered_svsd")
        truth = {
            name: (("chain", "draw", *(f"{name}{i}" for i in range(np.ndim(value)))), [[value]])
            for name, value in survey.draw.items()
        }
        named += len(unexplained.find(survey.spec, xr.Dataset(truth)).names)
    assert named <= 3  # of 204 cores, whose layering has the tails of a t with 3 degrees of freedom


def test_published_cores_from_ice_slabs_are_icy_and_dry_ones_are_not(real_data):
    def icy(folder, model="svsd"):
        files = real_data / folder
        spec = specify(
            snowstan.read_cores(files / "measurements.csv", cores=files / "cores.csv"), model
        )
        rows = spec.cores.measurements.assign(thickness_m=unexplained.thickness(spec.cores))
        found = unexplained._holds_ice(spec, rows)
        return set(found.index[found])

    # KAN-U and DYE-2 in 2013
    assert {"core_1_2013", "core_5_2013"} <= icy("greenland-melt")
    assert not icy("greenland") and not icy("greenland-melt", "melt_svsd")
