"""Figures, drawn without pyplot so that they touch no global state. See docs/report.md."""

import importlib
from typing import Any

# Loaded on first use, so that `snowstan check` can draw profiles without importing a fit.
_PUBLIC = {
    "survey": "plot_cores plot_semivariograms",
    "profiles": "plot_profiles",
    "climate": "plot_temperature_regression",
    "curves": "plot_core_fits plot_residuals",
    "parameters": "plot_correlations plot_site_parameters plot_tau",
    "convergence": "plot_convergence",
    "maps": (
        "plot_climate_maps plot_density_maps plot_firn_maps plot_parameter_maps "
        "plot_probability_maps"
    ),
    "comparison": "plot_calibration plot_comparison",
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'snowstan.plots' has no attribute {name!r}")
    return getattr(importlib.import_module(f"snowstan.plots.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
