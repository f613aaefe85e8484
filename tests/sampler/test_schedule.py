import json
from dataclasses import replace

import numpy as np
import pytest

import snowstan
from snowstan.model.specification import specify
from snowstan.sampler import warmup
from snowstan.sampler.schedule import (
    DRAWS,
    SLOW_THIN,
    THIN,
    Schedule,
    pace,
    thinning,
    thinning_range,
)

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


def warm_up_iterations(iterations, brief=False):
    schedule = Schedule(iterations, brief)
    return sum(pilot.iterations for pilot in schedule.pilots) + schedule.step_size_iterations


@pytest.mark.parametrize("brief", [False, True])
def test_the_warm_up_grows_with_the_run_and_stays_a_small_share_of_it(brief):
    runs = np.geomspace(DRAWS * THIN, 1e8, 200).astype(int)
    lengths = np.array([warm_up_iterations(run, brief) for run in runs])
    assert warm_up_iterations(1, brief) == lengths[0] < lengths[-1] / 10
    assert np.all(np.diff(lengths) >= 0) and np.all(lengths < 0.3 * runs)


def test_a_prior_on_log_A_runs_longer_whatever_its_name_unless_thin_is_given():
    renamed = replace(snowstan.PRIORS["paper"], name="mine")
    assert thinning(None, "reference") == THIN
    assert thinning(None, "paper") == thinning(None, renamed) == SLOW_THIN
    assert thinning(1, "paper") == 1
    with pytest.raises(snowstan.InputError, match="thin must be"):
        snowstan.fit(snowstan.simulate(sites=4).cores, prior="paper", thin=0)


@pytest.mark.long
def test_a_fit_and_an_export_under_the_paper_prior_run_the_long_schedule(tmp_path, monkeypatch):
    cores, ran = snowstan.simulate(3, sites=4, measurements=100).cores, []
    run_chains = warmup.run_chains

    def recording(executable, data, chains, *args, **options):
        ran.append(chains[0])
        return run_chains(executable, data, chains, *args, **options)

    monkeypatch.setattr(warmup, "run_chains", recording)
    options = {"prior": "paper", "chains": 1, "draws": 450, "seed": 1, "progress": False}
    fit = snowstan.fit(cores, **options)
    _, *pilots, last = ran
    assert (fit.attrs["thin"], fit.posterior.sizes["draw"]) == (SLOW_THIN, 450)
    assert max(pilot.thin for pilot in pilots) > 1
    assert sum(pilot.iterations for pilot in pilots) + last.warmup == warm_up_iterations(last.draws)
    assert "log_stretch" not in fit.posterior

    snowstan.export(cores, out=tmp_path, **options)
    sampler = json.loads((tmp_path / "export.json").read_text())["sampler"]
    settings = [sampler[name] for name in ("iter_warmup", "iter_sampling", "thin", "step_size")]
    assert settings == [last.warmup, last.draws, last.thin, last.step_size]


@pytest.mark.parametrize(
    ("model", "prior", "expected"),
    [
        ("smoothed_svsd", "reference", (1, 16)),
        ("layered_svsd", "reference", (2, 32)),
        ("smoothed_svsd", "paper", (16, 64)),
    ],
)
def test_a_fit_starts_short_and_has_a_limit(model, prior, expected):
    cores = snowstan.simulate(3, sites=4, measurements=100).cores
    assert thinning_range(specify(cores, model, prior)) == expected


def test_a_small_fit_takes_shorter_steps():
    plain, paper, layered = pace("reference"), pace("paper"), pace("greenland")
    assert [plain.accept(n) for n in (1, 10, 25, 40, 600)] == [0.9, 0.9, 0.8, 0.7, 0.7]
    assert [paper.accept(n) for n in (1, 600)] == [0.8, 0.8]
    assert [layered.accept(n) for n in (1, 10, 22, 40, 600)] == [0.9, 0.9, 0.84, 0.75, 0.75]


@pytest.mark.parametrize(
    ("model", "prior", "brief", "frees_V"),
    [
        ("smoothed_svsd", "reference", True, True),
        ("smoothed_svsd", "paper", False, True),
        ("layered_svsd", "reference", False, False),
        ("melt_svsd", "reference", False, False),
    ],
)
def test_only_the_quick_posterior_gets_the_brief_warm_up(model, prior, brief, frees_V):
    cores = snowstan.simulate(3, sites=4, measurements=100, model=model).cores
    defaults = pace(specify(cores, model, prior).prior)
    assert (defaults.brief, defaults.frees_V) == (brief, frees_V)
