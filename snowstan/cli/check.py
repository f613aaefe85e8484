"""`snowstan check`."""

import argparse
import json
import sys
from pathlib import Path

from snowstan.base.errors import warn
from snowstan.base.files import check_outputs, check_writable
from snowstan.cli.input_options import add_input_options, reading_options
from snowstan.readers.checking import check


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add_input_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the report")
    parser.add_argument("--plot", type=Path, metavar="F", help="draw the profiles: PNG, PDF or SVG")


def run(args: argparse.Namespace) -> None:
    """Print what was read."""
    if args.plot is not None:
        from snowstan.plots.files import check_figure_name, save_figure
        from snowstan.plots.profiles import plot_profiles

        check_figure_name(args.plot)
        check_writable(args.plot)
    found = check(args.measurements, args.cores, **reading_options(args))
    check_outputs([args.plot], [*found.cores.files, *(args.climate or [])])
    report = json.dumps(found.to_dict(), indent=2) if args.json else str(found)
    # A console that cannot show a name should still show the rest.
    encoding = sys.stdout.encoding or "utf-8"
    print(report.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    for sentence in found.warnings:
        warn(sentence)
    if args.plot is not None:
        save_figure(plot_profiles(found.cores), args.plot)
