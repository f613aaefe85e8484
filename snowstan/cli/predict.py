"""`snowstan predict`"""

import argparse
import os
from collections.abc import Iterable
from decimal import Decimal

from snowstan.base.errors import InputError
from snowstan.base.files import check_writable
from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.cli.input_options import add_site_options, show_notes, site_options
from snowstan.fits.result import load
from snowstan.prediction.doubts import simulated_note
from snowstan.prediction.profiles import DRAWS
from snowstan.prediction.tables import FORMATS, write_predictions

_MOST_DEPTHS = 100_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="a file from `snowstan fit`")
    add_site_options(parser)
    parser.add_argument(
        "--depths",
        help="in m: START:END:STEP, which includes its end, or a comma list "
        "(default: every 0.5 m to 100 m or the deepest core; 0:30:0.02 for PAIPR)",
    )
    parser.add_argument("--out", metavar="F.csv", help="default: standard output")
    parser.add_argument("--format", choices=FORMATS, default=FORMATS[0], help="the table's layout")
    parser.add_argument(
        "--derived",
        metavar="F.csv",
        help="also write air content, water-equivalent depth, age, radar time and horizons",
    )
    add_draw_options(parser, DRAWS)
    add_climate_options(parser)


def run(args: argparse.Namespace) -> None:
    depths, fit = parse_depths(args.depths), load(args.fit)
    check_outputs([args.out, args.derived], [args.fit, args.at, *(args.climate or [])])
    sites = write_predictions(
        fit,
        args.at,
        depths,
        args.out,
        format=args.format,
        derived=args.derived,
        climate=climate_from(args),
        draws=args.draws,
        seed=args.seed,
        **site_options(args),
    )
    show_notes(filter(None, [*sites.attrs["notes"], simulated_note(fit)]))


def add_draw_options(parser: argparse.ArgumentParser, draws: int) -> None:
    """Add `--draws`, with this default, and `--seed`."""
    parser.add_argument(
        "--draws",
        type=int,
        default=draws,
        metavar="N",
        help=f"how many of the fit's draws to use, at most (default {draws})",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default 0")


def check_outputs(outputs: Iterable[str | None], inputs: list[str]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    for path in (path for path in outputs if path is not None):
        if os.path.isfile(path) and any(
            os.path.isfile(each) and os.path.samefile(path, each) for each in inputs
        ):
            raise InputError(f"{path} is an input, and would be lost. Name another output file.")
        check_writable(path)


def parse_depths(text: str | None) -> list[float] | None:
    """Depths from a comma list of numbers and of ranges, `START:END:STEP`, that include the end."""
    if text is None:
        return None
    depths: list[Decimal] = []
    for item in text.split(","):
        try:
            # Decimals, so that three steps of 0.1 are 0.3.
            numbers = [Decimal(part) for part in item.split(":")]
            start, end, step = numbers if len(numbers) > 1 else (*numbers, *numbers, Decimal(1))
            if not (all(n.is_finite() for n in numbers) and 0 <= start <= end and step > 0):
                raise ValueError(item)
            steps = (end - start) / step
        except (ArithmeticError, ValueError):
            raise InputError(
                f"--depths {text!r} is not understood. Give metres below the surface as "
                "START:END:STEP, such as 0:100:0.5, or as a list, such as 0,5,10."
            ) from None
        if len(depths) + steps > _MOST_DEPTHS:
            raise InputError(f"--depths {text} gives over {_MOST_DEPTHS:,}. Take a longer step.")
        depths += [start + i * step for i in range(int(steps) + 1)]
        if depths[-1] < end:
            depths.append(end)
    return [float(depth) for depth in depths]
