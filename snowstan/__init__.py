"""Snow and firn density at any depth and place, with uncertainty."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that each command imports only what it needs.
_PUBLIC = {
    "errors": "InputError SamplingError SnowstanError SnowstanWarning ToolchainError",
    "resources": "example_path include_path",
    "physics": "herron_langway",
    "cores": "Cores",
    "readers": "read_cores read_points read_sites",
    "climate": "Climate climate_from_cores read_climate",
    "climate.temperature": "TemperatureFit fit_temperature",
    "checking": "Check check",
    "simulation": "Survey simulate",
    "model.priors": "PRIORS Prior",
    "model.variants": "MODELS Variant stan_file variant",
    "model.specification": "stan_data",
    "engine.toolchain": "setup",
    "fitting": "fit",
    "exporting.folder": "export",
    "exporting.draws": "collect",
    "comparison.ranking": "compare",
    "comparison.validation": "CrossValidation crossval",
    "fits.result": "Fit load",
    "prediction.density": "predict",
    "reporting.page": "report",
    "demonstration": "demo",
    "prediction.derived": "joint_draws predict_derived",
    "prediction.maps": "make_map save_map",
    "prediction.tables": "write_predictions",
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("snowstan.plots")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'snowstan' has no attribute {name!r}")
    return getattr(importlib.import_module(f"snowstan.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "plots"]
