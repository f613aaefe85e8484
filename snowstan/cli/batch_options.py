"""What `compare` and `crossval` share: their options, and how they end."""

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from snowstan.base.errors import SnowstanError
from snowstan.cli.fit_options import add_sampler_options, sampler_options
from snowstan.cli.input_options import add_input_options
from snowstan.model.variants import MODELS
from snowstan.plots.files import save_figure


def add_batch_options(parser: argparse.ArgumentParser, default_models: str) -> None:
    """Add `--models`, the options that `batch_options` reads, and those of the input."""
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="where finished fits and the tables are kept")
    add(
        "--models",
        type=lambda text: [name.strip() for name in text.split(",") if name.strip()],
        metavar="A,B",
        help=f"paths of Stan files, or any of {', '.join(MODELS)} (default: {default_models})",
    )
    add("--scheduler", metavar="ADDRESS", help="run the fits on this Dask cluster")
    add("--finished-only", action="store_true", help="fit nothing; tabulate the finished fits")
    add_sampler_options(parser)
    add_input_options(parser)


def batch_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that `snowstan.compare` and `snowstan.crossval` share."""
    own = {name: getattr(args, name) for name in ("out", "scheduler", "finished_only")}
    return own | sampler_options(args) | ({} if args.models is None else {"models": args.models})


def finish(table: pd.DataFrame, formats: Mapping[str, str], figure: Figure, path: Path) -> None:
    """Save the plot, print the columns of `formats`, and raise if a model failed."""
    save_figure(figure, path)
    columns = []
    for name, form in formats.items():
        if name in table:
            cells = [name, *("-" if pd.isna(v) else format(v, form) for v in table[name])]
            align = str.ljust if form == "s" else str.rjust
            columns.append([align(cell, max(map(len, cells))) for cell in cells])
    for row in zip(*columns, strict=True):
        print("  ".join(row).rstrip())
    sys.stdout.flush()
    if failed := list(table["model"][table["status"] == "failed"]):
        raise SnowstanError(
            f"{', '.join(failed)} failed, for the reason in {path.with_suffix('.csv')}. The other "
            "fits are kept, so the same command runs only what is missing."
        )
