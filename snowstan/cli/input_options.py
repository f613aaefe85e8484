"""The options that name cores and sites, shared by the commands that read them."""

import argparse
from typing import Any

import pandas as pd

from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.cores import Cores
from snowstan.readers import read_cores, read_sites


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `cores_from` reads."""
    parser.add_argument("measurements", nargs="?", metavar="MEASUREMENTS")
    parser.add_argument("--cores", metavar="FILE")
    add_climate_options(parser)


def cores_from(args: argparse.Namespace) -> Cores:
    """Read the cores that the options name."""
    return read_cores(args.measurements, args.cores, climate=climate_from(args))


def add_site_options(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Add the options that `sites_from` reads."""
    parser.add_argument("--at", metavar="SITES", required=required)


def sites_from(args: argparse.Namespace, climate: Any = None) -> pd.DataFrame:
    """Read the sites that the options name."""
    return read_sites(args.at, climate=climate)
