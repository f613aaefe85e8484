"""`snowstan crossval`"""

import argparse
from pathlib import Path

from snowstan.cli.batch_options import add_batch_options, batch_options, finish
from snowstan.cli.input_options import cores_from
from snowstan.comparison.folds import TOGETHER_KM, TWIN_KM
from snowstan.comparison.validation import DEPTH_EDGES, FOLDS, LEAVE_OUT, crossval
from snowstan.plots.comparison import plot_calibration

_SHOWN = {
    "model": "s",
    **dict.fromkeys(["mae", "rmse", "core_bias", "crps"], ".1f"),
    **dict.fromkeys(["coverage50", "coverage90", "core_coverage90"], ".1%"),
    **dict.fromkeys(["span_coverage50", "span_coverage90"], ".1%"),
    **dict.fromkeys(["span_crps", "curve_width90"], ".1f"),
    "air_mae_m": ".3f",
    "status": "s",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("folds and scores").add_argument
    add(
        "--leave-out",
        choices=LEAVE_OUT,
        default="sites",
        help="whole sites (the default), or one core at a time from each site that has several",
    )
    add(
        "--folds",
        type=int,
        metavar="N",
        help=f"default: {FOLDS}, or when cores are left out, as many as the largest site has",
    )
    add(
        "--together-km",
        type=float,
        metavar="KM",
        help=f"cores this close are one site (default: {TOGETHER_KM:g}, or {TWIN_KM:g} when cores "
        "are left out)",
    )
    add("--block-km", type=float, metavar="KM", help="leave out clusters of sites up to this wide")
    add(
        "--depth-edges",
        type=lambda text: text.split(","),
        default=",".join(f"{edge:g}" for edge in DEPTH_EDGES),
        metavar="M,M",
        help="the depths between the bands (default: %(default)s)",
    )
    add("--keep-fits", action="store_true", help="save each fold's fit in the output folder")
    add_batch_options(parser, "smoothed_svsd; both baselines are always added")


def run(args: argparse.Namespace) -> None:
    names = ("leave_out", "folds", "together_km", "block_km", "depth_edges", "keep_fits")
    options = {name: getattr(args, name) for name in names} | batch_options(args)
    result = crossval(cores_from(args), **options)
    finish(result.scores, _SHOWN, plot_calibration(result), Path(args.out, "crossval.png"))
