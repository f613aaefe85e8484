"""The options that name cores and sites, shared by the commands that read them."""

import argparse
import sys
from collections.abc import Iterable
from typing import Any

from snowstan.base.errors import InputError
from snowstan.base.remarks import summarise
from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.readers import read_cores
from snowstan.readers.cores import Cores

_FOR_ANY_TABLE: dict[str, dict[str, Any]] = {
    "temperature_units": {"metavar": "UNITS", "help": "C or K"},
    "smb_units": {"metavar": "UNITS", "help": "a year's 'm w.e.', 'mm w.e.', kg/m2 or 'm ice'"},
    "column": {
        "action": "append",
        "metavar": "ROLE=NAME",
        "help": "the column, by name or number from 1, that holds depth, top, bottom, density, "
        "core, lat, lon, x, y, temperature, smb or year (repeatable)",
    },
    "sheet": {"metavar": "NAME", "help": "a sheet or a layer, by name or number from 1"},
    "encoding": {"metavar": "NAME", "help": "of text that is not Unicode, such as cp1251"},
    "crs": {"metavar": "CRS", "help": "the projection of x and y, such as EPSG:3031"},
}
_FOR_SITES: dict[str, dict[str, Any]] = {
    "skip_incomplete": {
        "action": "store_true",
        "help": "leave out sites without a usable position or climate",
    },
}
_FOR_CORES: dict[str, dict[str, Any]] = {
    "depth_units": {"metavar": "UNITS", "help": "m, cm, mm or ft"},
    "density_units": {"metavar": "UNITS", "help": "kg/m3, g/cm3 or 'fraction of ice'"},
    "cores_sheet": {"metavar": "NAME", "help": "the sheet of the cores table"},
    "heights": {"action": "store_true", "help": "the depths are heights above the ground"},
    "snow_height": {
        "type": float,
        "metavar": "M",
        "help": "the surface's height above the ground (default: that of the highest top)",
    },
    "keep_runs": {
        "action": "store_true",
        "help": "do not join step form or runs of equal values into sections",
    },
}
_SELECTING: dict[str, dict[str, Any]] = {
    "region": {"help": "antarctica, greenland, or degrees as in --region=SOUTH,NORTH,WEST,EAST"},
    "reference": {
        "action": "append",
        "metavar": "TEXT",
        "help": "keep cores whose reference or campaign has this text or SUMup key (repeatable)",
    },
    "min_depth": {"type": float, "metavar": "M", "help": "keep cores that reach this depth"},
    "max_temperature": {"type": float, "metavar": "C", "help": "keep cores this cold or colder"},
    "exclude": {"action": "append", "metavar": "CORE", "help": "leave a core out (repeatable)"},
    "skip_incomplete": {
        "action": "store_true",
        "help": "leave out cores without a position or a usable climate",
    },
    "resolution": {
        "type": float,
        "metavar": "M",
        "help": "average finely sampled cores into sections of this length",
    },
}


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `cores_from` reads, those of the climate among them."""
    parser.add_argument(
        "measurements",
        nargs="?",
        metavar="MEASUREMENTS",
        help="a table of depths and densities, or a SUMup file: text, Excel or NetCDF",
    )
    parser.add_argument(
        "--cores",
        metavar="F",
        help="a table with a row per core: core, lat, lon, temperature_c and smb_m_we (which "
        "--climate or a regional --prior can supply), and optionally campaign, year and file",
    )
    _add(parser, "reading, where the files leave a doubt", _FOR_CORES | _FOR_ANY_TABLE)
    _add(parser, "selection", _SELECTING)
    add_climate_options(parser)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `read_cores` and `check`."""
    options = _values(args, _FOR_CORES | _FOR_ANY_TABLE | _SELECTING)
    return {**options, "climate": climate_from(args)}


def cores_from(args: argparse.Namespace) -> Cores:
    """Read the cores that the options name, and say on standard error what was assumed."""
    # These load SciPy and pyproj, which `check` would otherwise wait for.
    from snowstan.climate.lookup import or_builtin
    from snowstan.model.priors import REGIONS

    options = reading_options(args)
    # A regional prior was learnt on the built-in climate, so that is the one for its cores.
    if getattr(args, "prior", None) in REGIONS:
        options["climate"] = or_builtin(options["climate"])
    cores = read_cores(args.measurements, args.cores, **options)
    show_notes(summarise(cores.remarks, "assumed"))
    return cores


def add_site_options(
    parser: argparse.ArgumentParser, *, required: bool = True, flag: str = "--at", help: str = ""
) -> None:
    """Add the `flag` that names the sites, and the other options that `site_options` reads."""
    parser.add_argument(
        flag,
        metavar="SITES" if flag == "--at" else "F",
        required=required,
        help=help
        or "a table of lat and lon (or x and y), and optionally temperature_c, smb_m_we, site, "
        "campaign and year; or a GeoJSON, KML, GeoPackage or shapefile",
    )
    _add(parser, "reading the sites, where the file leaves a doubt", _FOR_ANY_TABLE | _FOR_SITES)


def site_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `read_sites`, but for the climate."""
    return _values(args, _FOR_ANY_TABLE | _FOR_SITES)


def _add(parser: argparse.ArgumentParser, title: str, options: dict[str, dict[str, Any]]) -> None:
    group = parser.add_argument_group(title)
    for name, settings in options.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def _values(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in names}
    pairs = [text.partition("=") for text in options.pop("column") or ()]
    for role, _, name in pairs:
        if not name:
            raise InputError(f"--column {role} needs the form ROLE=NAME, such as density=Rho.")
    return {**options, "columns": {role.strip(): name for role, _, name in pairs}}


def show_notes(notes: Iterable[str]) -> None:
    """Say on standard error what was assumed."""
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
