import threading

import numpy as np
import pytest
import xarray as xr
from built_fits import places

import snowstan
from snowstan.prediction import profiles
from snowstan.prediction.parallel import in_parallel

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
