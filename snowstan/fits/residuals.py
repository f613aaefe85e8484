"""Whether the residuals are what the model takes them for: independent, and of its scale.

Under the model, the standardised residuals of any one posterior draw are independent and alike. So
a few draws serve, and tests on ranks hold whatever the tails. A check fails only if its departure
is both far beyond chance and large enough to matter.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from snowstan.model.core_errors import CoreErrors
from snowstan.model.likelihood import at_measurements
from snowstan.model.parts import StackedDraws
from snowstan.model.specification import Specification
from snowstan.model.variants import MODELS
from snowstan.physics import Floats

BAND_EDGES_M = (1.0, 2.0, 5.0, 10.0, 30.0, 60.0)
# Either one takes a 90% interval's coverage below 85%.
MAX_CORRELATION = 0.15
MAX_SCALE_RATIO = 1.25
_STANDARD_ERRORS = 4.5
_DRAWS = 4
# A core counts for no more pairs than this, so that one finely cut core does not speak for all.
_MOST_PAIRS = 50


@dataclass(frozen=True)
class ResidualCheck:
    """What the residuals show.

    Attributes
    ----------
    correlation : float
        Between neighbouring residuals of a core, over all the cores.
    correlated : bool
        Whether that fails, or any core's own does.
    correlated_cores : dict
        The correlation of each core that fails alone, by its name.
    wrong_scales : dict
        For each depth band that fails, its residuals' size over that of all.
    """

    correlation: float
    correlated: bool
    correlated_cores: dict[str, float]
    wrong_scales: dict[str, float]

    @property
    def failed(self) -> bool:
        """Whether either check fails."""
        return self.correlated or bool(self.wrong_scales)


def standardised(spec: Specification, posterior: xr.Dataset, count: int = _DRAWS) -> Floats:
    """Residuals about each core's own curve over their scale, shaped (draw, measurement)."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    draws = StackedDraws(posterior, np.unique(np.arange(1, count + 1) * (total - 1) // count))

    def scaled(errors: CoreErrors, measured: Floats, density: Floats, depth: Floats) -> Floats:
        return (measured[..., None] - errors.location(density, depth)) / errors.scale(depth)

    return np.concatenate([part for _, part in at_measurements(spec, draws, scaled)]).T


def check(residuals: Floats, core: ArrayLike, depth: Floats) -> ResidualCheck:
    """Check `standardised` residuals, which run down each named core in turn."""
    scores, (index, names) = special.ndtri(_ranks(residuals)), pd.factorize(np.asarray(core))
    above, below, paired = scores[:, :-1], scores[:, 1:], index[1:] == index[:-1]
    pairs, products, squares = (
        np.bincount(index[1:], part * paired, len(names))
        for part in (1, (above * below).mean(axis=0), (above**2 + below**2).mean(axis=0) / 2)
    )
    weight = _MOST_PAIRS / np.maximum(pairs, _MOST_PAIRS)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Each core's, and then that of all.
        r = np.nan_to_num(np.r_[products / squares, weight @ products / (weight @ squares)])
        errors = np.r_[pairs**-0.5, np.sqrt(weight**2 @ pairs) / (weight @ pairs)]
    fails = r > np.maximum(MAX_CORRELATION, _STANDARD_ERRORS * errors)
    cores = {str(names[i]): float(r[i]) for i in np.flatnonzero(fails[:-1])}
    return ResidualCheck(float(r[-1]), bool(fails.any()), cores, _wrong_scales(residuals, depth))


def _wrong_scales(residuals: Floats, depth: Floats) -> dict[str, float]:
    size, wrong = np.abs(residuals), {}
    ranks, typical, band = _ranks(size), np.median(size), np.digitize(depth, BAND_EDGES_M)
    for index in np.unique(band):
        within = band == index
        error = np.sqrt((1 / within.sum() - 1 / len(band)) / 12)
        if abs(ranks[:, within].mean() - 0.5) > _STANDARD_ERRORS * error > 0:
            ratio = float(np.median(size[:, within]) / typical)
            if not 1 / MAX_SCALE_RATIO < ratio < MAX_SCALE_RATIO:
                wrong[_band_name(index)] = ratio
    return wrong


def in_words(spec: Specification, found: ResidualCheck, icy: bool = False) -> tuple[str, str]:
    """What a failed check means, as a clause; and the evidence and the remedy, as sentences.
    Where cores are `icy` the remedy is the melt model, which the verdict names with them."""
    facts = []
    if found.correlated:
        most = ""
        if (cores := found.correlated_cores) and len(spec.cores.table) > 1:
            worst = max(cores, key=cores.__getitem__)
            most = f", and by {cores[worst]:.2f} in {worst}"
            most += f" (the worst of {len(cores):,} cores that fail alone)" * (len(cores) > 1)
        facts.append(
            "The model takes neighbouring residuals as independent, but they correlate by "
            f"{found.correlation:z.2f} over all cores{most}."
        )
    if scales := found.wrong_scales:
        ends = dict.fromkeys(pick(scales, key=scales.__getitem__) for pick in (max, min))
        sizes = " and ".join(f"{scales[band]:.2g} times as large {band}" for band in ends)
        facts.append(
            "The residuals change in size with depth, beyond what the model allows: they are "
            f"{sizes} as over all depths."
        )
    if icy:
        return "its intervals at cores are too narrow", " ".join(facts)
    if not spec.model.errors.own_variable:
        remedy = ["So intervals at cores are too narrow.", _with_layering()]
        return "its intervals at cores are too narrow", " ".join([*facts, *remedy])
    if found.correlated:
        facts.insert(
            1,
            "It has each core's layering over metres, but no correlation between neighbouring "
            "sections. So the interval of a core's own curve is too narrow, and that of its site "
            "may be. Reading the cores with a coarser --resolution averages such sections.",
        )
    if scales:
        facts.append("Intervals for single measurements are too narrow where residuals are larger.")
    return "some intervals at cores are too narrow", " ".join(facts)


def _with_layering() -> str:
    """Advice to fit a model whose cores have values of their own."""
    names = [name for name, model in MODELS.items() if model.errors.own_variable]
    return (
        f"Fit {' or '.join(names)} (--model {names[-1]}). Such a model gives each core its own "
        "layering, and a scatter that fades with depth."
    )


def _ranks(values: Floats) -> Floats:
    """Of each row, evenly spread over 0 to 1."""
    result = np.empty(values.shape)
    for ranks, row in zip(result, values, strict=True):
        _, which, counts = np.unique(row, return_inverse=True, return_counts=True)
        ranks[:] = (np.cumsum(counts) - counts / 2)[which] / len(row)
    return result


def _band_name(index: int) -> str:
    if index == len(BAND_EDGES_M):
        return f"below {BAND_EDGES_M[-1]:g} m"
    return f"at {(0, *BAND_EDGES_M)[index]:g} to {BAND_EDGES_M[index]:g} m"
