"""The options of the commands that run a sampler."""

import argparse
from typing import Any

from snowstan.model.limits import EXACT_TO
from snowstan.model.priors import PRIOR_NAMES
from snowstan.model.variants import MODELS, NEIGHBOURS
from snowstan.sampler.schedule import CHAINS, DRAWS
from snowstan.toolchain.compile import ENGINES


def add_model_option(parser: argparse.ArgumentParser) -> None:
    """Add `--model`."""
    choices = f"the path of a Stan file, or one of {', '.join(MODELS)} (default: %(default)s)"
    parser.add_argument("--model", default="smoothed_svsd", help=choices)


def add_neighbours_option(group: argparse._ArgumentGroup, default: str) -> None:
    """Add `--neighbours`."""
    meaning = "condition each site on M nearby ones (Vecchia's approximation), or 0 for exact"
    group.add_argument(
        "--neighbours", type=int, metavar="M", help=f"{meaning} (default: {default})"
    )


def add_sampler_options(parser: argparse.ArgumentParser, draws: int = DRAWS) -> None:
    """Add the options that `sampler_options` reads."""
    group = parser.add_argument_group("sampling")
    add = group.add_argument
    regional = "the last two start from what a built-in fit learnt (default: %(default)s)"
    add("--prior", choices=PRIOR_NAMES, default="reference", help=regional)
    add_neighbours_option(group, f"exact up to {EXACT_TO} sites, and {NEIGHBOURS} above")
    add("--chains", type=int, default=CHAINS, metavar="N", help="default: %(default)s")
    add("--draws", type=int, default=draws, metavar="N", help="per chain (default: %(default)s)")
    until = "by default, chains run until they have converged; an export gets the model's usual N"
    add("--thin", type=int, metavar="N", help=f"keep every Nth iteration ({until})")
    add("--seed", type=int, metavar="N", help="gives the same draws again")
    add("--engine", choices=ENGINES, default="auto", help="the C++ kernel, or pure Stan")
    add("--jobs", type=int, metavar="N", help="CPU cores to use (default: all)")
    add("--quiet", action="store_true", help="show no progress")


def sampler_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `snowstan.fit`."""
    names = ("prior", "neighbours", "chains", "draws", "thin", "seed", "engine", "jobs")
    return {name: getattr(args, name) for name in names} | {"progress": not args.quiet}
