"""The options that name climate files, shared by every command that needs a climate."""

import argparse
from typing import TYPE_CHECKING, Any

from snowstan.base.errors import InputError

if TYPE_CHECKING:
    from snowstan.climate import Climate

_OPTIONS = {
    "temperature_units": ("UNITS", "C or K, for a file that does not say"),
    "smb_units": ("UNITS", "such as 'm w.e./yr' or 'mm w.e./day', for a file that does not say"),
    "temperature_variable": ("NAME", "the variable, band or file that holds temperature"),
    "smb_variable": ("NAME", "the variable, band or file that holds SMB"),
    "crs": ("CRS", "such as EPSG:3031, for a file that does not say"),
    "period": ("YEARS", "such as 1981-2010: the time steps to average (default: all)"),
}


def _flag(name: str) -> str:
    return "--climate-" + name.replace("_", "-")


def add_climate_options(parser: argparse.ArgumentParser) -> None:
    """Add `--climate` and the options that say how to read it."""
    group = parser.add_argument_group("climate")
    group.add_argument(
        "--climate",
        action="append",
        metavar="F",
        help="10 m temperature, SMB or both: NetCDF, GeoTIFF, a table of points, or builtin for "
        "the package's own of Greenland and Antarctica (repeatable)",
    )
    for name, (metavar, purpose) in _OPTIONS.items():
        group.add_argument(_flag(name), metavar=metavar, help=purpose)
    group.add_argument(
        _flag("nearest"),
        action="store_true",
        help="take a NetCDF file's or GeoTIFF's own cell, in place of interpolating",
    )


def add_climate_sd_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `climate_sd_options` reads."""
    add = parser.add_argument_group("how well the climate is known").add_argument
    add(
        "--temperature-sd",
        type=float,
        metavar="C",
        help="in °C, wherever there is no temperature_sd_c; 0 takes the temperature as exact",
    )
    add(
        "--smb-sd-percent",
        type=float,
        metavar="P",
        help="wherever there is no smb_sd_m_we; 0 takes the SMB as exact",
    )
    add(
        "--same-climate",
        action=argparse.BooleanOptionalAction,
        help="the cores' climate is from the same product, so the fit has absorbed its error and "
        "only age takes it again (default: if --climate gives the cores' values)",
    )


def climate_sd_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that say how well the climate is known."""
    names = ("temperature_sd", "smb_sd_percent", "same_climate")
    return {name: getattr(args, name) for name in names}


def climate_from(args: argparse.Namespace) -> "Climate | None":
    """The climate that the options name, or None where they name no file."""
    options = {name: getattr(args, f"climate_{name}") for name in (*_OPTIONS, "nearest")}
    if not args.climate:
        for name, value in options.items():
            if value:
                raise InputError(f"{_flag(name)} describes a file: name it with --climate.")
        return None
    from snowstan.climate import read_climate

    return read_climate(args.climate, **options)
