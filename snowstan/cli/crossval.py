"""`snowstan crossval`"""

import argparse
from pathlib import Path

from snowstan.cli.batch_options import add_batch_options, batch_options, finish
from snowstan.cli.input_options import cores_from
from snowstan.comparison.folds import TOGETHER_KM
from snowstan.comparison.validation import DEPTH_EDGES, FOLDS, crossval
from snowstan.plots.comparison import plot_calibration

_SHOWN = {
    "model": "s",
    **dict.fromkeys(["mae", "rmse", "core_bias", "crps"], ".1f"),
    **dict.fromkeys(["coverage50", "coverage90", "core_coverage90"], ".1%"),
    "air_mae_m": ".3f",
    "status": "s",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("folds and scores").add_argument
    add("--folds", type=int, default=FOLDS, metavar="N", help="default: %(default)s")
    add(
        "--together-km",
        type=float,
        default=TOGETHER_KM,
        metavar="KM",
        help="cores this close are left out together (default: %(default)g)",
    )
    add("--block-km", type=float, metavar="KM", help="leave out clusters of sites up to this wide")
    add(
        "--depth-edges",
        type=lambda text: text.split(","),
        default=",".join(f"{edge:g}" for edge in DEPTH_EDGES),
        metavar="M,M",
        help="the depths between the bands (default: %(default)s)",
    )
    add_batch_options(parser, "smoothed_svsd; both baselines are always added")


def run(args: argparse.Namespace) -> None:
    names = ("folds", "together_km", "block_km", "depth_edges")
    options = {name: getattr(args, name) for name in names} | batch_options(args)
    result = crossval(cores_from(args), **options)
    finish(result.scores, _SHOWN, plot_calibration(result), Path(args.out, "crossval.png"))
