"""A fit's file: NetCDF with ArviZ's groups. Settings are JSON, so loading runs nothing."""

import importlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from snowstan.base.errors import InputError, SnowstanError
from snowstan.base.files import atomic_write
from snowstan.fits.labels import REQUIRED
from snowstan.model.specification import Specification
from snowstan.readers.cores import Cores

FORMAT_VERSION = 4
"""Version 2 adds a model's own curve, correlation and errors; 3 a Vecchia process; and 4 a curve
that takes the year or has a spatial field of its own. A fit is written in the oldest version that
holds it."""

_MEASURED = {"depth_m": "m", "density_kg_m3": "kg m-3", "top_m": "m", "bottom_m": "m"}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(
    path: str | os.PathLike[str],
    spec: Specification,
    posterior: xr.Dataset,
    sample_stats: xr.Dataset,
    attrs: dict[str, Any],
    convergence: pd.DataFrame,
) -> None:
    """Write a fit. An existing file is replaced only by a whole new one."""
    version = max(spec.format_version, 2 if attrs.get("correlation_check") == "failed" else 1)
    cores, mark = spec.cores, {"format": "snowstan fit", "format_version": version}
    observed = {
        name: ("measurement", cores.measurements[name].to_numpy(float), {"units": units})
        for name, units in _MEASURED.items()
    }
    observed["core_index"] = ("measurement", cores.core_index(), {"long_name": "row of the core"})
    described = {
        "cores": {str(name): column.tolist() for name, column in cores.table.items()},
        "notes": cores.notes,
        "settings": spec.settings(),
        "convergence": convergence.reset_index().to_dict("list"),
    }
    # Dates and the like in the user's own columns are kept as text.
    constant = {name: json.dumps(value, default=_text) for name, value in described.items()}
    groups = {
        "/": xr.Dataset(attrs=attrs | mark),
        "posterior": posterior.assign_attrs(mark),
        "sample_stats": sample_stats,
        "observed_data": xr.Dataset(observed),
        "constant_data": xr.Dataset(
            {"core_site": ("core", spec.core_site)}, {"core": posterior["core"].data}, constant
        ),
    }
    # HDF5 can crash when the disk fills under it, so the file is made in memory.
    content = xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf")
    with content, atomic_write(path) as temporary:
        temporary.write_bytes(content)


def read(
    path: str | os.PathLike[str],
) -> tuple[Specification, xr.Dataset, xr.Dataset, dict[str, Any], pd.DataFrame | None]:
    """The arguments of `write`, or an `InputError` that says what is wrong with the file."""
    path = Path(path)
    foreign = InputError(f"{path} is not a snowstan fit. Give a file that `snowstan fit` wrote.")
    try:
        with path.open("rb") as file:
            if file.read(8) != _HDF5_SIGNATURE:
                raise foreign
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    _require_libraries()
    try:
        with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort") as root:
            attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in root.attrs.items()}
        if attrs.pop("format", None) != "snowstan fit":
            raise foreign
        if (version := attrs.pop("format_version")) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this snowstan reads up to "
                f"{FORMAT_VERSION}. Upgrade snowstan to open it."
            )
        posterior, sample_stats, observed, constant = (
            xr.load_dataset(path, group=group, engine="h5netcdf", decode_timedelta=False)
            for group in ("posterior", "sample_stats", "observed_data", "constant_data")
        )
        if missing := set(REQUIRED) - {"log_likelihood"} - set(posterior):
            raise KeyError(min(missing))
        posterior.attrs = {}
        convergence = None
        if "convergence" in constant.attrs:
            rows = pd.DataFrame(json.loads(constant.attrs["convergence"]))
            convergence = rows.set_index("quantity")[["variable", "site", "r_hat", "ess_bulk"]]
            if "ess_tail" in rows:
                convergence = convergence.assign(ess_tail=rows["ess_tail"].to_numpy())
        return _specification(observed, constant), posterior, sample_stats, attrs, convergence
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged or cut short ({type(error).__name__}: {error}). Copy it again, or "
            "fit again."
        ) from error


def _require_libraries() -> None:
    """Import what reads a fit first, since xarray reports its absence as it does a bad file."""
    for name in ("h5py", "h5netcdf"):
        try:
            importlib.import_module(name)
        except Exception as error:  # A library built for another NumPy raises a ValueError.
            raise SnowstanError(
                f"Fits are read with the library {name}, which cannot be imported here "
                f"({type(error).__name__}: {error}). Install it again: pip install "
                f"--force-reinstall {name}"
            ) from error


def _specification(observed: xr.Dataset, constant: xr.Dataset) -> Specification:
    table = pd.DataFrame(json.loads(constant.attrs["cores"]))
    names = table["core"].iloc[observed["core_index"].data].reset_index(drop=True)
    measurements = pd.DataFrame(
        {"core": names, **{name: observed[name].data for name in _MEASURED}}
    )
    cores = Cores(table, measurements, tuple(json.loads(constant.attrs["notes"])))
    return Specification.from_settings(cores, json.loads(constant.attrs["settings"]))


def _text(value: object) -> str | None:
    return None if value is pd.NA or value is pd.NaT else str(value)
