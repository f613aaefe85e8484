"""Released module paths, which still import: `snowstan.errors` is `snowstan.base.errors`."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_NOW_IN = {
    "base": "errors files progress resources csv_output remarks engine.processes",
    "physics": "geometry polar variogram",
    "readers": "cores checking",
    "model": "smoother simulation fits.likelihood",
    "toolchain": "engine.compile engine.download engine.make engine.source",
    "sampler": "engine.chains engine.schedule engine.warmup",
    "fits": "fitting climate.temperature",
    "reporting": "demonstration",
}
MOVED = {
    f"snowstan.{old}": f"snowstan.{folder}.{old.rpartition('.')[2]}"
    for folder, names in _NOW_IN.items()
    for old in names.split()
}
_SUBFOLDERS = {
    "readers.formats": (
        "decoding delimited layout netcdf sheets sources vector vector_text workbook"
    ),
    "readers.columns": "table cells headers wording units unit_text",
    "readers.firn_cores": (
        "densities depth_units describing gathering "
        "hazards heights measurements rows sections selection sumup survey"
    ),
    "readers.positions": "places projected sites",
    "prediction.spatial": "kriging processes shapes sparse_kriging",
    "prediction.site_climate": "climate_draws climate_sd",
    "prediction.mapping": "basin cells maps regions",
    "prediction.quantities": "density derived firn new_measurements",
}
MOVED |= {
    f"snowstan.{folder.partition('.')[0]}.{name}": f"snowstan.{folder}.{name}"
    for folder, names in _SUBFOLDERS.items()
    for name in names.split()
}
MOVED["snowstan.prediction.digest"] = "snowstan.prediction.summaries"
MOVED["snowstan.prediction.doubts"] = "snowstan.prediction.warnings"
MOVED["snowstan.prediction.order"] = "snowstan.prediction.quantiles"
MOVED["snowstan.prediction.climate_layers"] = "snowstan.prediction.mapping.layers"
MOVED["snowstan.engine"] = "snowstan.sampler"
MOVED["snowstan.engine.toolchain"] = "snowstan.toolchain.install"


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    """Put the forwarder first, so that no module is loaded under two names."""
    sys.meta_path.insert(0, _Forwarder())
