import numpy as np
import pandas as pd
import pytest
from monte_carlo import FALSE_ALARM
from scipy import stats

import snowstan
from snowstan.cli import main


def test_the_embedded_survey_is_what_simulate_writes(tmp_path):
    assert main(["simulate", "--out", str(tmp_path)]) == 0
    for name in ("cores.csv", "measurements.csv", "truth.csv"):
        ours, embedded = (
            pd.read_csv(folder / name) for folder in (tmp_path, snowstan.example_path())
        )
        pd.testing.assert_frame_equal(ours, embedded, rtol=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_survey_has_the_papers_size_and_says_that_it_is_simulated(seed):
    cores = snowstan.simulate(seed).cores
    assert (len(cores.table), cores.site_index().max() + 1, len(cores.measurements)) == (
        57,
        56,
        14844,
    )
    assert cores.table["campaign"].nunique() == 4
    assert cores.table["campaign"].str.startswith("simulated").all()
    assert cores.measurements["density_kg_m3"].min() > 0


@pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
@pytest.mark.parametrize("model", ["smoothed_svsd", "layered_svsd"])
@pytest.mark.parametrize("layout", ["paper", "sumup"])
def test_a_survey_can_be_read_however_heavy_its_tails(tmp_path, model, layout):
    snowstan.simulate(1, sites=10, measurements=20_000, nu=1, model=model, layout=layout).save(
        tmp_path
    )
    cores = snowstan.read_cores(tmp_path / "measurements.csv", tmp_path / "cores.csv")
    density = cores.measurements["density_kg_m3"]
    assert (len(density), density.min(), density.max()) == (20_000, 10, 1500)


def test_errors_about_the_true_curves_are_t():
    survey = snowstan.simulate(5, sites=10, smoother_sd=0, nu=5)
    rows = survey.cores.measurements.merge(survey.truth).merge(survey.cores.table)
    edges = np.pad(
        rows.filter(like="critical_depth"), [(0, 0), (1, 1)], constant_values=[0, np.inf]
    )
    metres = np.clip(rows[["depth_m"]].to_numpy(), edges[:, :-1], edges[:, 1:]) - edges[:, :-1]
    slope = (
        0.917
        * rows.filter(regex=r"^k\d").to_numpy()
        / rows[["smb_m_we"]].to_numpy() ** [0, 0.5, 0.5, 0.5]
    )
    odds = (
        rows["surface_density"] / (917 - rows["surface_density"]) * np.exp((metres * slope).sum(1))
    )
    errors = (rows["density_kg_m3"] - 917 * odds / (1 + odds)) / rows["tau"]
    assert stats.kstest(errors, stats.t(5).cdf).pvalue > FALSE_ALARM


@pytest.mark.parametrize("options", [{"seed": -1}, {"sites": 2}, {"measurements": 20}])
def test_an_impossible_survey_is_refused(options):
    with pytest.raises(snowstan.InputError, match="simulated survey needs"):
        snowstan.simulate(**options)


def test_a_simulated_survey_replaces_another_but_never_real_cores(tmp_path):
    for seed in (1, 2):
        snowstan.simulate(seed, sites=4, measurements=60).save(tmp_path)
    (tmp_path / "truth.csv").unlink()
    before = (tmp_path / "cores.csv").read_bytes()
    assert main(["simulate", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "cores.csv").read_bytes() == before
