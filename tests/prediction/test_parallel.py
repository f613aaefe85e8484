import threading

import numpy as np
import pytest
import xarray as xr
from built_fits import places

import snowstan
from snowstan.prediction import profiles
from snowstan.prediction.parallel import in_parallel
from snowstan.prediction.spatial import kriging

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")
SITES = places(np.linspace(-79, -85, 12), -110.0, temperature_sd_c=1.0)


def test_every_result_is_the_same_for_any_jobs(small_fit, monkeypatch, tmp_path):
    monkeypatch.setattr(profiles, "_VALUES_AT_ONCE", 1)

    def results(jobs):
        options = {"draws": 100, "jobs": jobs, "progress": False}
        files = tmp_path / "density.csv", tmp_path / "firn.csv"
        snowstan.write_predictions(small_fit, SITES, [1, 30], files[0], derived=files[1], **options)
        yield [file.read_text() for file in files]
        yield snowstan.predict(small_fit, SITES, [1, 30], **options)
        yield snowstan.predict_derived(small_fit, SITES, [30], **options)
        yield snowstan.make_map(small_fit, points=12, **options)

    (texts, *one), (same, *three) = results(1), results(3)
    assert texts == same
    for pair in zip(one, three, strict=True):
        xr.testing.assert_equal(*pair)


@pytest.mark.parametrize("kept_bytes", [0, 1e9])
def test_batches_of_sites_come_back_in_order_for_any_jobs(small_fit, monkeypatch, kept_bytes):
    monkeypatch.setattr(kriging, "_MOST_KEPT_BYTES", kept_bytes)
    monkeypatch.setattr(profiles, "_VALUES_AT_ONCE", 20_000)
    sites, depth = places(np.linspace(-79, -85, 150), -110.0), np.arange(20.0)
    one, three = (small_fit.predict(sites, depth, draws=100, jobs=jobs) for jobs in (1, 3))
    xr.testing.assert_equal(one, three)
    alone = small_fit.predict(sites[-1:], [7], draws=100).to_array().squeeze()
    np.testing.assert_allclose(one.isel(site=-1, depth_m=7).to_array(), alone, atol=0.002, rtol=0)


def test_parts_are_worked_on_together_and_only_a_few_are_held():
    together, taken = threading.Barrier(3, timeout=60), []

    def work(part):
        together.wait()
        return part

    results = in_parallel(work, (taken.append(i) or i for i in range(30)), 3)
    assert next(results) == 0 and len(taken) < 10
    assert list(results) == list(range(1, 30))


@pytest.mark.parametrize("jobs", [0, -1, 1.5])
def test_a_count_that_is_none_is_refused_and_writes_nothing(small_fit, jobs, tmp_path):
    with pytest.raises(snowstan.InputError, match="jobs must be a whole number"):
        snowstan.write_predictions(small_fit, SITES, [1], tmp_path / "out.csv", jobs=jobs)
    assert not list(tmp_path.iterdir())
