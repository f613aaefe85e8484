from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import snowstan
from snowstan.comparison.folds import assign_folds, assign_twins
from snowstan.physics.geometry import distance_km


def scattered(seed):
    """Thirty places across the date line, and ten more within a few km of one of them."""
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(-85, -75, 30), (rng.uniform(160, 200, 30) + 180) % 360 - 180
    near = rng.integers(30, size=10)
    table = pd.DataFrame(
        {"lat": np.r_[lat, lat[near] + rng.uniform(0, 0.04, 10)], "lon": np.r_[lon, lon[near]]}
    )
    distance = distance_km(table["lat"], table["lon"], table["lat"], table["lon"])
    return snowstan.Cores(table.assign(core=[f"c{i}" for i in range(40)]), pd.DataFrame()), distance


@pytest.mark.parametrize("block_km", [None, 250])
@pytest.mark.parametrize("seed", range(8))
def test_near_cores_stay_together_in_even_folds_whatever_their_order(seed, block_km):
    cores, distance = scattered(seed)
    assigned = assign_folds(cores, 4, seed, block_km=block_km)
    fold, group = assigned["fold"].to_numpy(), assigned["group"].to_numpy()
    assert list(assigned["core"]) == list(cores.table["core"])
    assert distance[fold[:, None] != fold].min() > 5
    assert (assigned.groupby("group")["fold"].nunique() == 1).all()
    assert set(fold) == {1, 2, 3, 4}
    assert np.ptp(np.bincount(fold)[1:]) <= np.bincount(group).max()
    if block_km:
        assert block_km / 2 < distance[group[:, None] == group].max() < block_km + 10
    shuffled = replace(cores, table=cores.table.sample(frac=1, random_state=1))
    again = assign_folds(shuffled, 4, seed, block_km=block_km).set_index("core")
    assert list(again.loc[assigned["core"], "fold"]) == list(fold)


@pytest.mark.parametrize("seed", range(8))
def test_each_twin_is_left_out_once_beside_a_fitted_core_whatever_the_order(seed):
    cores, distance = scattered(seed)
    near = (distance <= 4) & ~np.eye(40, dtype=bool)
    assigned = assign_twins(cores, None, seed, 4)
    assert list(assigned["core"]) == list(cores.table["core"][near.any(axis=1)])
    assert not assigned.duplicated(["group", "fold"]).any()
    assert assigned["fold"].max() == assigned["group"].value_counts().max()
    for _, fold in assigned.groupby("fold"):
        assert np.delete(near, fold.index, axis=1)[fold.index].any(axis=1).all()
    assert assign_twins(cores, 1, seed, 4).equals(assigned[assigned["fold"] == 1])
    assert assign_twins(cores, 99, seed, 4).equals(assigned)
    shuffled = replace(cores, table=cores.table.sample(frac=1, random_state=1))
    again = assign_twins(shuffled, None, seed, 4).set_index("core")
    assert list(again.loc[assigned["core"], "fold"]) == list(assigned["fold"])


def test_cores_without_twins_are_refused():
    with pytest.raises(snowstan.InputError, match="No two cores are within 0 km"):
        assign_twins(scattered(0)[0], None, 1, 0)


def test_the_seed_changes_the_folds():
    cores, _ = scattered(0)
    assert not assign_folds(cores, 4, 1).equals(assign_folds(cores, 4, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "2 or more"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": 35}, "fewer folds"),
        ({"folds": 2, "block_km": 9000}, "form 1. Ask for a shorter"),
        ({"folds": 2, "block_km": 0}, "above 0"),
        ({"folds": 2, "together_km": np.nan}, "0 km or more"),
    ],
)
def test_impossible_folds_are_refused(options, message):
    with pytest.raises(snowstan.InputError, match=message):
        assign_folds(scattered(0)[0], seed=1, **options)


def test_blocks_of_many_groups_keep_their_width_and_ignore_the_order():
    lat, lon = np.random.default_rng(0).uniform([-85, 150], [-75, 210], (1200, 2)).T
    table = pd.DataFrame({"core": [f"c{i}" for i in range(1200)], "lat": lat, "lon": lon})
    found, again = (
        assign_folds(snowstan.Cores(each, None), 4, 1, 0, 300).set_index("core")
        for each in (table, table[::-1])
    )
    group = found["group"].to_numpy()
    assert 200 < distance_km(lat, lon, lat, lon)[group[:, None] == group].max() <= 300
    assert found.equals(again.loc[found.index])
