"""The options that name climate files, shared by every command that needs a climate."""

import argparse
from typing import TYPE_CHECKING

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
        help="10 m temperature, SMB or both: NetCDF, GeoTIFF or a table of points (repeatable)",
    )
    for name, (metavar, purpose) in _OPTIONS.items():
        group.add_argument(_flag(name), metavar=metavar, help=purpose)
    group.add_argument(
        _flag("nearest"),
        action="store_true",
        help="take a NetCDF file's or GeoTIFF's own cell, in place of interpolating",
    )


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
