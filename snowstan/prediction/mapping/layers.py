"""The variables of a map: their values at a few cells, and their dimensions and attributes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from snowstan.climate import builtin
from snowstan.climate.units import SD, SMB, TEMPERATURE
from snowstan.fits.diagnostics import caution_on_E
from snowstan.fits.labels import RATE_UNITS, VARIABLES
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.profiles import Profiles
from snowstan.prediction.quantiles import quantiles
from snowstan.prediction.quantities.density import SHARE, SHARE_MEANING
from snowstan.prediction.quantities.firn import (
    Column,
    age_of,
    down_to,
    further_draws,
    horizon_quantiles,
)
from snowstan.prediction.site_climate.climate_draws import variance_share
from snowstan.prediction.sites import Sites
from snowstan.prediction.warnings import climate_outside

AIR = "firn_air_content"
OUTSIDE = "climate_outside_range"

_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_STATISTICS = {
    "median": "median",
    "iqr": "interquartile range",
    "q05": "5% quantile",
    "q95": "95% quantile",
}
_PARAMETERS = ("surface_density", "critical_density", "critical_depth", "A", "E", "k")
_STAGE_PAIRS = ((2, 3), (2, 4), (3, 4))

Layout = dict[str, tuple[tuple[str, ...], dict[str, Any]]]
"""Each variable's dimensions before y and x, and its attributes."""


@dataclass(frozen=True, eq=False)
class Layers:
    """What to map of a fit: density at some depths, and a column's air content and horizons."""

    fit: Fit
    depth: Floats
    column: Column

    @property
    def coordinates(self) -> dict[str, Any]:
        """Those of the dimensions before y and x."""
        numbers = np.arange(1, 5, dtype=np.int32)
        down = {"standard_name": "depth", "units": "m", "positive": "down", "axis": "Z"}
        return {
            "stage": ("stage", numbers, {"long_name": "stage of densification"}),
            "transition": ("transition", numbers[:3], {"long_name": "stage that ends"}),
            "depth": ("depth", self.depth, down | {"long_name": "depth below the surface"}),
        }

    @property
    def count(self) -> int:
        """How many values a cell has at most, before it is known whether its climate is exact."""
        sizes = {name: len(coordinate[1]) for name, coordinate in self.coordinates.items()}
        layout = self._fit_layout() | self._error_layout()
        return 3 + sum(sizes[dims[0]] if dims else 1 for dims, _ in layout.values())

    def values(self, part: Profiles) -> dict[str, Floats]:
        """Each variable's, with the cells on the first axis."""
        parameters, (air, by_site) = part.parameters(), self.column.draws(part)
        draws: dict[str, Any] = {
            name: np.moveaxis(parameters[name], 1, -1).astype(np.float32) for name in _PARAMETERS
        }
        draws |= {"density": part.density(self.depth), AIR: air[:, 0]}
        draws |= further_draws(part, self.depth)
        levels = {name: quantiles(values, _LEVELS) for name, values in draws.items()}
        levels |= {name: horizon_quantiles(values, _LEVELS) for name, values in by_site.items()}
        result: dict[str, Floats] = {}
        for name, (low, first, median, third, high) in levels.items():
            found = median, third - first, low, high
            result |= {f"{name}_{key}": each for key, each in zip(_STATISTICS, found, strict=True)}
        for name in self.column.horizons:
            result[f"{name}_p_reached"] = np.isfinite(by_site[name]).mean(axis=-1)
        for i, j in _STAGE_PAIRS:
            faster = parameters["k"][..., i - 1] > parameters["k"][..., j - 1]
            result[f"p_k{i}_gt_k{j}"] = faster.mean(axis=-1)
        return result | self._shares(part, draws | by_site)

    def climate_values(self, cells: Sites) -> dict[str, Floats]:
        """The rest of the variables, which need no draws."""
        names = [TEMPERATURE, SMB, *(() if cells.errors is None else SD.values())]
        outside = np.any(list(climate_outside(self.fit, cells.table).values()), axis=0)
        return {name: cells.table[name].to_numpy() for name in names} | {OUTSIDE: outside}

    def layout(self, cells: Sites) -> Layout:
        """Of all the variables, with those that most users want first."""
        first = cells.table.iloc[0]
        of_air = first["climate_source"] == builtin.NAME and first["lat"] > 0
        temperature = "yearly mean temperature" if of_air else "firn temperature at 10 m"
        outside = {
            "long_name": "temperature or SMB is outside the range of the fitted cores",
            "flag_values": np.arange(2, dtype=np.float32),
            "flag_meanings": "within_range outside_range",
        }
        climate: Layout = {
            TEMPERATURE: ((), _attrs("degree_Celsius", temperature)),
            SMB: ((), _attrs("m yr-1", "surface mass balance, water equivalent")),
            OUTSIDE: ((), outside),
        }
        return self._fit_layout() | climate | ({} if cells.errors is None else self._error_layout())

    def _shares(self, part: Profiles, drawn: dict[str, Any]) -> dict[str, Floats]:
        """The climate's share of each variance, where it has an error."""
        if part.drawn is None:
            return {}
        exact: dict[str, Any]
        if part.drawn.moves_curve:
            air, by_site = self.column.draws(part.exact)
            exact = {"density": part.exact.density(self.depth), AIR: air[:, 0], **by_site}
        else:
            ratio = part.climate(SMB, true=True) / part.climate(SMB)
            exact = drawn | {age: drawn[age] * ratio for age in map(age_of, self.column.horizons)}
        names = "density", AIR, *self.column.by_site
        return {f"{name}_{SHARE}": variance_share(drawn[name], exact[name]) for name in names}

    def _fit_layout(self) -> Layout:
        column, spec = self.column, self.fit.spec
        quantities: dict[str, tuple[tuple[str, ...], str, str]] = {
            AIR: ((), "m", f"firn air content {down_to(column.depth[0])}"),
            **{name: ((), *meaning) for name, meaning in column.by_site.items()},
            "density": (("depth",), "kg m-3", "mean density"),
            **{name: (("depth",), *text) for name, text in spec.model.curve.quantities.items()},
            **{name: (VARIABLES[name][0][1:], *VARIABLES[name][1:]) for name in _PARAMETERS},
        }
        layout: Layout = {}
        for name, (dims, units, meaning) in quantities.items():
            attrs, comments = {"units": units}, []
            if units == RATE_UNITS:
                # UDUNITS has no half powers, and CF allows a variable only one unit.
                attrs = {"units": "1", "stage_units": units}
                comments.append(f"The numbers are in {units}.")
            if name in column.by_site:
                comments.append(f"Missing where it lies below {column.limit_m:.4g} m.")
            if name in ("A", "E"):
                comments.append(caution_on_E(spec))
            if comment := " ".join(filter(None, comments)):
                attrs["comment"] = comment
            for key, statistic in _STATISTICS.items():
                layout[f"{name}_{key}"] = dims, attrs | {"long_name": f"{meaning}, {statistic}"}
        for name, density in column.horizons.items():
            meaning = f"probability that {density:g} kg m-3 is reached by {column.limit_m:.4g} m"
            layout[f"{name}_p_reached"] = (), _attrs("1", meaning)
        for i, j in _STAGE_PAIRS:
            meaning = f"probability that k is greater in stage {i} than in {j}"
            layout[f"p_k{i}_gt_k{j}"] = (), _attrs("1", meaning)
        return layout

    def _error_layout(self) -> Layout:
        shared = {"density": ("depth",)} | dict.fromkeys([AIR, *self.column.by_site], ())
        return {
            **{
                f"{n}_{SHARE}": (d, _attrs("1", f"{n}, {SHARE_MEANING}")) for n, d in shared.items()
            },
            SD[TEMPERATURE]: ((), _attrs("K", "sd of the temperature's error")),
            SD[SMB]: ((), _attrs("m yr-1", "sd of the SMB's error")),
        }


def _attrs(units: str, meaning: str) -> dict[str, Any]:
    return {"units": units, "long_name": meaning}
