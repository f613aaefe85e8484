"""`snowstan compare`"""

import argparse
from pathlib import Path

from snowstan.cli.batch_options import add_batch_options, batch_options, finish
from snowstan.cli.input_options import cores_from
from snowstan.comparison.ranking import compare
from snowstan.plots.comparison import plot_comparison

_SHOWN = {
    "rank": "d",
    "model": "s",
    **dict.fromkeys(["waic", "delta_waic", "se", "delta_se", "loo"], ".1f"),
    **dict.fromkeys(["measurements", "pareto_k_high"], "d"),
    "status": "s",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_batch_options(parser, "all of them")


def run(args: argparse.Namespace) -> None:
    table = compare(cores_from(args), **batch_options(args))
    finish(table, _SHOWN, plot_comparison(table), Path(args.out, "comparison.png"))
