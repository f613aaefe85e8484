"""Sharing cores among folds, so that no held-out core has a fitted one beside it, or each has."""

from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import KDTree
from scipy.spatial.distance import squareform

from snowstan.base.errors import InputError
from snowstan.physics.geometry import (
    EARTH_RADIUS_KM,
    distance_km,
    group_points,
    spread_out,
    unit_vectors,
)
from snowstan.readers.cores import Cores

TOGETHER_KM = 5.0
TWIN_KM = 0.5
_MOST_LINKED = 1000


def assign_folds(
    cores: Cores,
    folds: int,
    seed: int,
    together_km: float = TOGETHER_KM,
    block_km: float | None = None,
) -> pd.DataFrame:
    """A row per core: `core`, `group` (cores that stay together) and `fold`, both from 1.

    The result depends on the cores' names and places, and not on their order.
    """
    _check_count(folds, 2)
    if block_km is not None and not 0 < block_km < np.inf:
        raise InputError(f"block_km must be a distance above 0 km, not {block_km}.")
    table, group = _groups(cores, together_km)
    if block_km is not None and group.max() > 0:
        group = _blocks(table, group, block_km)
    sizes = np.bincount(group)
    if len(sizes) < folds:
        kind = "blocks" if block_km else f"groups more than {together_km:g} km apart"
        remedy = "fewer folds" if len(sizes) > 1 else "a shorter distance, or add distant cores"
        raise InputError(
            f"{folds} folds need {folds} or more {kind}, and these cores form {len(sizes)}. "
            f"Ask for {remedy}."
        )
    # Largest first, each to the fold with the fewest cores, keeps the folds even.
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    fold, filled = np.empty_like(sizes), np.zeros(folds, dtype=int)
    for member in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        fold[member] = filled.argmin()
        filled[fold[member]] += sizes[member]
    return table[["core"]].assign(group=group + 1, fold=fold[group] + 1).sort_index()


def assign_twins(
    cores: Cores, folds: int | None, seed: int, together_km: float = TWIN_KM
) -> pd.DataFrame:
    """As `assign_folds`, but a fold takes one core from each group that has several, and the cores
    that are never left out have no row. There are as many folds as the largest group has cores, or
    `folds` if that is fewer."""
    if folds is not None:
        _check_count(folds, 1)
    table, group = _groups(cores, together_km)
    several = np.bincount(group)[group] > 1
    if not several.any():
        raise InputError(
            f"No two cores are within {together_km:g} km of each other, so none can be left out "
            "beside a fitted one. Raise together_km, or leave out sites."
        )
    turn = pd.Series(np.random.default_rng(seed).permutation(len(table))).groupby(group).rank()
    assigned = table[["core"]].assign(group=group + 1, fold=turn.to_numpy(int))
    return assigned[several & (assigned["fold"] <= (folds or np.inf))].sort_index()


def _check_count(folds: int, least: int) -> None:
    if not isinstance(folds, Integral) or folds < least:
        raise InputError(f"folds must be a whole number of {least} or more, not {folds!r}.")


def _groups(cores: Cores, together_km: float) -> tuple[pd.DataFrame, NDArray[np.int64]]:
    """The cores in order of name, and the group of each."""
    if not 0 <= together_km < np.inf:
        raise InputError(f"together_km must be a distance of 0 km or more, not {together_km}.")
    table = cores.table.reset_index(drop=True).sort_values("core")
    return table, group_points(table["lat"], table["lon"], together_km)


def _blocks(table: pd.DataFrame, group: NDArray[np.int64], across_km: float) -> NDArray[np.int64]:
    """Clusters of groups at most `across_km` wide, which need no map projection."""
    first = table.groupby(group)[["lat", "lon"]].first()
    if len(first) > _MOST_LINKED:
        # Linkage needs every distance. Groups within half the width of one centre need none.
        places = unit_vectors(first["lat"], first["lon"])
        radius = 2 * np.sin(min(across_km / EARTH_RADIUS_KM / 4, np.pi / 2))
        return pd.factorize(KDTree(places[spread_out(places, radius)]).query(places)[1][group])[0]
    distance = distance_km(first["lat"], first["lon"], first["lat"], first["lon"])
    tree = linkage(squareform(distance, checks=False), "complete")
    return pd.factorize(fcluster(tree, across_km, "distance")[group])[0]
