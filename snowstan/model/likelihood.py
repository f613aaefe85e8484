"""The pointwise log likelihood, computed from the draws when it is needed."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import special

from snowstan import physics
from snowstan.model.specification import Specification
from snowstan.physics import Floats

_CHUNK = 500_000  # values


def pooled(posterior: xr.Dataset, name: str, absent: float | None = None) -> Floats:
    """A variable with its chains joined along the first axis; `absent` if the model has none."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    if absent is not None and name not in posterior:
        return np.full(total, absent, dtype=float)
    values = posterior[name].to_numpy()
    return values.reshape(total, *values.shape[2:])


def pointwise(spec: Specification, posterior: xr.Dataset) -> Iterator[tuple[slice, Floats]]:
    """Rows of the measurements, and their log likelihood shaped (draw, row)."""
    theta, tau = pooled(posterior, "theta"), pooled(posterior, "tau") / 1000
    nu = pooled(posterior, "nu", np.inf)[:, None]
    depth = spec.cores.measurements["depth_m"].to_numpy()
    density = spec.cores.measurements["density_kg_m3"].to_numpy() / 1000
    cooling, smb = spec.cooling(spec.sites["temperature_c"]), spec.sites["smb_m_we"].to_numpy()
    smoother, step = spec.smoother, max(1, _CHUNK // len(theta))
    for core, (rows, site) in enumerate(zip(spec.core_rows, spec.core_site, strict=True)):
        curves = physics.Curves.of(
            physics.arrhenius_shift(theta[:, site], cooling[site]), smb[site]
        )
        beta = pooled(posterior, "beta")[:, site] if smoother.size else np.zeros((len(theta), 0))
        net = smoother.net_curves(curves, beta, depth[rows])
        for start in range(rows.start, rows.stop, step):
            part = slice(start, min(start + step, rows.stop))
            mu = physics.density_from(net.logit(depth[part]) + beta @ smoother.basis(depth[part]).T)
            yield part, truncated_log_density(density[part], mu, tau[:, core, None], nu)


def truncated_log_density(y: Floats, mu: Floats, tau: Floats, nu: Floats) -> Floats:
    """Of a t truncated below at 0, or a normal where `nu` is infinite throughout."""
    squared, z = ((y - mu) / tau) ** 2, mu / tau
    if np.isinf(nu).all():
        return -0.5 * (squared + np.log(2 * np.pi * tau**2)) - special.log_ndtr(z)
    a = (nu + 1) / 2
    log_peak = special.gammaln(a) - special.gammaln(nu / 2) - 0.5 * np.log(nu * np.pi)
    # The series of stan/functions/truncation.stan is twenty times quicker than SciPy's tail.
    x, series = nu / (nu + z**2), np.ones_like(z)
    for term in range(6, -1, -1):
        series *= x * ((a + term) / (a + term + 0.5))
        series += 1
    tail = np.exp(log_peak + a * np.log(x)) * z * series / nu
    near = z < 5
    tail[near] = special.stdtr(np.broadcast_to(nu, z.shape)[near], -z[near])
    return log_peak - np.log(tau) - a * np.log1p(squared / nu) - np.log1p(-tail)
