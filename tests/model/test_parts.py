"""The curve that users subclass, and the names by which a saved fit finds it."""

from dataclasses import replace

import numpy as np
import pytest
from built_fits import spatial_variables

import snowstan
from snowstan.model import layered
from snowstan.model.parts import Part

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


@pytest.mark.parametrize("model", ["svsd", "smoothed_svsd", "smoothed_cubic3"])
@pytest.mark.parametrize("seed", range(3))
def test_the_quick_curve_is_the_plain_one(small_fit, model, seed):
    spec, draws = spatial_variables(small_fit, model, True, True, draws=20)
    depth = np.sort(np.random.default_rng(seed).uniform(0, 2 * spec.deepest_m, 50))
    climate = [spec.sites[[name]].to_numpy() for name in ("temperature_c", "smb_m_we")]
    on_core = {int(spec.core_site[seed]): spec.core_depths(seed)}
    for curve in (
        spec.curve(draws, spec.site_values(draws), *climate, on_core=on_core),
        spec.core_curve(draws, seed),
    ):
        np.testing.assert_allclose(curve.logit(depth), curve.plain_logit(depth), atol=1e-9)
        np.testing.assert_allclose(
            curve.logit(depth, np.float32), curve.plain_logit(depth), 0, 1e-4
        )


@pytest.mark.parametrize("field", ["curve", "errors"])
def test_a_users_class_never_replaces_a_shipped_one_of_its_name(
    layered_fit, tmp_path, monkeypatch, field
):
    monkeypatch.setattr(Part, "_defined", {})
    ours = getattr(layered_fit.spec.model, field)
    theirs = type(ours.__name__, (ours,), {"__module__": __name__})
    model = replace(layered_fit.spec.model, **{field: theirs})
    layered_fit.save(tmp_path / "ours.nc")
    replace(layered_fit, spec=replace(layered_fit.spec, model=model)).save(tmp_path / "theirs.nc")
    assert getattr(snowstan.load(tmp_path / "ours.nc").spec.model, field) is ours
    assert getattr(snowstan.load(tmp_path / "theirs.nc").spec.model, field) is theirs
    assert ours is getattr(layered, ours.__name__)

    Part._defined.clear()
    with pytest.raises(snowstan.InputError, match=f"of its own, {ours.__name__}. Define"):
        snowstan.load(tmp_path / "theirs.nc").predict(layered_fit.cores, 5)
