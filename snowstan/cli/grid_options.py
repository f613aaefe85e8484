"""The options that lay out a map's cells, shared by `map` and `drill`."""

import argparse
from typing import Any

from snowstan.base.errors import InputError
from snowstan.prediction.mapping.cells import POINTS


class _Region(argparse.Action):
    """One file or four numbers. argparse hands over the fit too, if that comes next."""

    def __call__(self, parser: Any, args: Any, values: Any, option: str | None = None) -> None:
        count = 4 if _is_number(values[0]) else 1
        given, rest = values[:count], values[count:]
        numbers = count == len(given) == sum(map(_is_number, given))
        if (count == 4 and not numbers) or len(rest) > (args.fit is None):
            parser.error(
                "--region takes greenland, antarctica, one polygon file, or X_MIN X_MAX Y_MIN Y_MAX"
            )
        args.region = list(map(float, given)) if numbers else given[0]
        args.fit = rest[0] if rest else args.fit


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def add_fit_and_grid_options(parser: argparse.ArgumentParser) -> None:
    """Add the fit, `--points`, `--spacing-km` and `--region`."""
    parser.add_argument(
        "fit", metavar="FIT.nc", help="from `snowstan fit`, or builtin"
    ).required = False
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--points",
        type=int,
        metavar="N",
        help=f"about how many cells (default {POINTS}; a map of an ice sheet has its own default)",
    )
    size.add_argument("--spacing-km", type=float, metavar="KM", help="the side of a cell")
    parser.add_argument(
        "--region",
        nargs="+",
        action=_Region,
        metavar="R",
        help="greenland, antarctica, a polygon file such as a drainage basin, or "
        "X_MIN X_MAX Y_MIN Y_MAX in metres of "
        "EPSG:3031 or EPSG:3413 (default: the cores' convex hull)",
    )


def add_year_option(parser: argparse.ArgumentParser) -> None:
    """Add `--year`."""
    parser.add_argument(
        "--year",
        type=float,
        metavar="Y",
        help="for a model of melt: the year of whatever has none of its own "
        "(default: that of the latest fitted core)",
    )


def grid_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that those options give."""
    if args.fit is None:
        raise InputError(f"FIT.nc is required. See `snowstan {args.command} --help`.")
    return {"points": args.points, "spacing_km": args.spacing_km, "region": args.region}


def region_file(args: argparse.Namespace) -> list[str]:
    """The polygon file if one was named, as an input that no output may replace."""
    return [args.region] if isinstance(args.region, str) else []
