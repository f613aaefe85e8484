"""A small run of scripts/validate_calibration.py. Its bounds are about three standard errors."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import snowstan
from snowstan.prediction.spatial.kriging import Kriger

script = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "validate_calibration.py"))
)
SHORT = {"chains": 1, "draws": 200, "thin": 1}
BOUNDS = {"inside90": (77, 99), "inside50": (33, 67)}
pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


def missed(rows):
    """Where coverage is out of bounds, among cores, new sites and parameters."""
    table = script.coverage(rows, ["where"])
    assert len(table) == 3
    return {
        where for name, ends in BOUNDS.items() for where in table.index[~table[name].between(*ends)]
    }


@pytest.mark.long
@pytest.mark.parametrize("model", script.MODELS)
def test_intervals_cover_truths_from_the_prior(model, tmp_path, monkeypatch):
    rows = script.run(model, 12, tmp_path, **SHORT)
    assert not missed(rows)
    monkeypatch.setattr(snowstan, "fit", None)
    pd.testing.assert_frame_equal(script.run(model, 12, tmp_path, **SHORT), rows)
    with pytest.raises(TypeError, match="not callable"):  # other chains are fitted anew
        script.run(model, 1, tmp_path, **SHORT | {"draws": 300})


@pytest.mark.long
def test_it_catches_kriging_without_its_variance(tmp_path, monkeypatch):
    sample = Kriger.sample
    monkeypatch.setattr(
        Kriger, "sample", lambda self, sites, noise, *rest: sample(self, sites, 0 * noise, *rest)
    )
    assert "new sites" in missed(script.run("smoothed_svsd", 3, tmp_path, **SHORT))


def test_standard_errors_count_surveys_and_not_values():
    inside = np.repeat([True, True, True, False], 50)
    rows = pd.DataFrame({"survey": np.arange(200) // 50, "inside90": inside, "inside50": ~inside})
    table = script.coverage(rows.assign(where="cores"), ["where"])
    assert table.loc["cores"].tolist() == pytest.approx([4, 75, 25, 25, 25])
