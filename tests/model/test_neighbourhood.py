"""The order, the neighbours and the limits of a Vecchia process."""

import tracemalloc

import numpy as np
import pytest

import snowstan
from snowstan import InputError, SnowstanWarning
from snowstan.model.limits import sized
from snowstan.model.neighbourhood import Neighbourhood
from snowstan.model.specification import specify
from snowstan.physics.geometry import distance_km


def places(seed, n):
    """A tight camp among scattered sites, across 180°."""
    rng = np.random.default_rng(seed)
    spread = np.where(np.arange(n) % 2, 3, 0.01)
    return -80 + spread * rng.normal(size=n), 180 + 5 * spread * rng.normal(size=n)


@pytest.mark.parametrize(("n", "m"), [(1, 5), (2, 5), (7, 1), (60, 8), (300, 20), (30, 29)])
def test_order_and_neighbours_are_those_of_a_search_of_all(n, m):
    lat, lon = places(n, n)
    near, distance = Neighbourhood.of(lat, lon, m), distance_km(lat, lon, lat, lon)
    assert sorted(near.order) == list(range(n))
    for rank, site in enumerate(near.order[1:], 1):
        before = near.order[:rank]
        assert distance[site, before].min() == pytest.approx(distance[:, before].min(1).max())
        nearest = before[np.argsort(distance[site, before])[:m]]
        assert list(near.earlier[site]) == [*nearest, *[-1] * (min(m, n - 1) - len(nearest))]


def test_the_whitener_nears_the_inverse_as_neighbours_are_added():
    lat, lon = places(0, 80)
    shape = snowstan.MODELS["layered_svsd"].correlation, 700, 0.2
    R = shape[0](distance_km(lat, lon, lat, lon), *shape[1:])
    errors = []
    for m in (2, 10, 30, 79):
        U = Neighbourhood.of(lat, lon, m).whitener(*shape).toarray()
        errors.append(np.linalg.norm(U @ R @ U.T - np.eye(80)))
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-9 < errors[-2]


def test_five_thousand_sites_need_no_matrix_of_distances():
    tracemalloc.start()
    data = Neighbourhood.of(*places(0, 5000), 20).stan_data()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data["pair"].shape == (5000, 210) and peak < 8 * 5000**2 / 3


@pytest.mark.parametrize(
    ("name", "sites", "asked", "given"),
    [
        ("smoothed_svsd", 150, None, 0),
        ("smoothed_svsd", 151, None, 20),
        ("smoothed_cubic2", 151, None, 20),
        ("layered_svsd", 5000, None, 20),
        ("svsd", 600, 0, 0),
        ("svsd", 10, 500, 500),
        ("svsd_normal", 600, None, 0),
    ],
)
def test_the_process_is_chosen_by_size_unless_asked(name, sites, asked, given):
    model = sized(snowstan.variant(name), sites, asked)
    assert (model.neighbours or 0) == given and model.shipped
    assert model.stan_file.name.endswith("_vecchia.stan") == bool(given)
    assert model.stan_file.is_file()


@pytest.mark.parametrize(
    ("name", "sites", "asked", "message"),
    [
        ("layered_svsd", 5001, None, "5,001 sites, and a fit takes at most 5,000. Fit one region"),
        ("svsd_factor4", 601, None, "at most 600.*layered_svsd, smoothed_svsd and svsd take"),
        ("svsd", 601, 0, "exact process takes at most 600.*Leave out --neighbours"),
        ("svsd_normal", 20, 5, "no Vecchia process"),
        ("svsd", 5000, 500, "at most 100"),
        ("svsd", 20, -1, "whole number"),
        ("svsd", 20, 2.5, "whole number"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_a_remedy(name, sites, asked, message):
    with pytest.raises(InputError, match=message):
        sized(snowstan.variant(name), sites, asked)


def test_a_copy_of_a_program_keeps_its_kind_of_process(tmp_path):
    for neighbours in (0, 5):
        text = snowstan.stan_file(snowstan.variant("svsd", neighbours=neighbours)).read_text()
        (tmp_path / f"mine{neighbours}.stan").write_text(text)
    exact, vecchia = (snowstan.variant(tmp_path / f"mine{count}.stan") for count in (0, 5))
    assert not sized(exact, 300).neighbours
    assert sized(vecchia, 10).neighbours == 20
    assert sized(vecchia, 10).stan_file == tmp_path / "mine5.stan"
    with pytest.raises(InputError, match="no Vecchia process"):
        sized(exact, 10, 5)
    with pytest.raises(InputError, match="only a Vecchia process"):
        sized(vecchia, 10, 0)


def test_stan_data_stay_exact_as_far_as_they_were_released():
    cores = snowstan.simulate(sites=601, measurements=7000, layout="sumup").cores
    fewer = cores.select(cores.table["core"][:600])
    assert snowstan.stan_data(fewer, "svsd")["distance"].shape == (600, 600)
    assert specify(fewer, "svsd").model.neighbours == 20
    with pytest.warns(SnowstanWarning, match=r"variant\('svsd', neighbours=20\)"):
        assert "distance" not in snowstan.stan_data(cores, "svsd")


def test_the_simulated_compilation_has_its_shares_of_pits_and_cores():
    cores = snowstan.simulate(3, sites=200, layout="sumup", model="layered_svsd").cores
    bottoms = cores.measurements.groupby("core")["bottom_m"].max().value_counts()
    assert bottoms.to_dict() == {2: 120, 20: 60, 100: 20}
    assert cores.site_index(0.1).max() == 199 and cores.simulated().all()
    assert cores.table["campaign"].nunique() == 8
