"""Where the cores of a simulated survey lie in West Antarctica, and how they are cut."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from snowstan.physics import Floats
from snowstan.physics.polar import polar_crs, to_lat_lon

PAPER_SITES, PAPER_MEASUREMENTS = 56, 14_844


class Laid(NamedTuple):
    """The cores' table and sections, and each core's site and typical scale in g/cm³."""

    table: pd.DataFrame
    rows: pd.DataFrame
    site: list[int]
    tau: Floats


@dataclass(frozen=True)
class _Campaign:
    name: str
    share: float  # of the sites
    centre_km: tuple[float, float]  # in EPSG:3031
    spread_km: float
    depth_m: tuple[float, float]
    section_m: tuple[float, float]
    tau: float  # g/cm³


_CAMPAIGNS = (
    _Campaign("simulated-pits", 4 / 56, (-150, -50), 120, (2, 3), (0.03, 0.03), 0.03),
    _Campaign("simulated-dense", 13 / 56, (-1080, -420), 200, (15, 20), (0.02, 0.02), 0.018),
    _Campaign("simulated-dome", 8 / 56, (-480, -780), 60, (20, 100), (0.8, 1.2), 0.008),
    _Campaign("simulated-traverse", 31 / 56, (-780, -280), 520, (20, 140), (0.8, 1.2), 0.01),
)


# Each kind of profile in a compilation: its share, depth and section in m, and tau in g/cm³.
_PROFILES = np.array([[0.6, 2, 0.05, 0.02], [0.3, 20, 0.2, 0.015], [0.1, 100, 1, 0.01]])
_CAMPAIGN_SITES, _CAMP_KM, _CLOSEST_KM = 25, 8.0, 0.15


def _like_the_paper(rng: np.random.Generator, sites: int, measurements: int) -> Laid:
    counts = [max(1, round(campaign.share * sites)) for campaign in _CAMPAIGNS[:-1]]
    counts.append(sites - sum(counts))
    campaigns = [c for c, count in zip(_CAMPAIGNS, counts, strict=True) for _ in range(count)]
    centres = np.array([c.centre_km for c in campaigns])
    places = centres + _in_discs(rng, np.array([c.spread_km for c in campaigns]))
    site = [*range(sites), counts[0]]  # the first dense core has a twin
    campaigns = [campaigns[i] for i in site]
    table = _table(rng, places, site, [campaign.name for campaign in campaigns])
    depth = np.array([rng.uniform(*campaign.depth_m) for campaign in campaigns])
    section = np.array([rng.uniform(*campaign.section_m) for campaign in campaigns])
    rows = _sections(table["core"], depth, section, measurements)
    return Laid(table, rows, site, np.array([campaign.tau for campaign in campaigns]))


def _like_sumup(rng: np.random.Generator, sites: int, measurements: int) -> Laid:
    """Two campaigns in three are traverses, with stops 5 to 30 km apart. The third is a camp."""
    groups = np.array_split(np.arange(sites), -(-sites // _CAMPAIGN_SITES))
    centres = np.array([-780, -280]) + _in_discs(rng, np.full(len(groups), 520))
    places: Floats = np.zeros((0, 2))
    names = []
    for number, (group, centre) in enumerate(zip(groups, centres, strict=True)):
        camp = number % 3 == 2
        while True:
            if camp:
                offsets = _in_discs(rng, np.full(len(group), _CAMP_KM))
            else:
                heading = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.15, len(group)).cumsum()
                legs = rng.uniform(5, 30, len(group)) * [np.cos(heading), np.sin(heading)]
                offsets = legs.T.cumsum(axis=0) - legs.sum(axis=1) / 2
            joined = np.r_[places, centre + offsets]
            apart = np.linalg.norm(joined[:, None] - joined[group], axis=-1)
            if np.sum(apart < _CLOSEST_KM) == len(group):  # any closer might share a site
                break
        places = joined
        names += [f"simulated-{'camp' if camp else 'traverse'}-{number + 1}"] * len(group)
    kind = np.searchsorted(_PROFILES[:, 0].cumsum(), (rng.permutation(sites) + 0.5) / sites)
    (_, depth, section, tau), site = _PROFILES[kind].T, list(range(sites))
    table = _table(rng, places, site, names)
    return Laid(table, _sections(table["core"], depth, section, measurements), site, tau)


LAYOUTS: dict[str, tuple[Callable[[np.random.Generator, int, int], Laid], float]] = {
    "paper": (_like_the_paper, PAPER_MEASUREMENTS / PAPER_SITES),
    "sumup": (_like_sumup, 64),
}
"""Each layout, and its default number of measurements for a site."""


def _in_discs(rng: np.random.Generator, radius_km: Floats) -> Floats:
    radius = radius_km * np.sqrt(rng.uniform(size=len(radius_km)))
    angle = rng.uniform(0, 2 * np.pi, len(radius_km))
    return (radius * [np.cos(angle), np.sin(angle)]).T


def _table(
    rng: np.random.Generator, places_km: Floats, site: list[int], campaigns: list[str]
) -> pd.DataFrame:
    lat, lon = to_lat_lon(1000 * places_km[:, 0], 1000 * places_km[:, 1], polar_crs(-90))
    # Cold and dry at the pole, milder and snowier towards the coast.
    temperature = -49 + 25 * np.tanh((lat + 90) / 7) + rng.normal(0, 1, len(lat))
    smb = 0.07 * np.exp((temperature + 49) / 18 + rng.normal(0, 0.25, len(lat)))
    return pd.DataFrame(
        {
            "core": [f"sim-{i + 1:02}" for i in range(len(site))],
            "campaign": campaigns,
            "lat": lat[site].round(4),
            "lon": lon[site].round(4),
            "temperature_c": temperature[site].round(2),
            "smb_m_we": smb[site].round(4),
            "reference": "Simulated by snowstan",
        }
    )


def _sections(names: pd.Series, depth: Floats, section: Floats, total: int) -> pd.DataFrame:
    wanted = depth / section
    # Stretch every section alike to get the total, keeping five measurements in each core.
    shares = np.cumsum(wanted) / wanted.sum() * (total - 5 * len(wanted))
    counts = 5 + np.diff(np.round(shares), prepend=0).astype(int)
    edges = [np.round(np.linspace(0, *ends), 4) for ends in zip(depth, counts + 1, strict=True)]
    top, bottom = (np.concatenate([e[part] for e in edges]) for part in (np.s_[:-1], np.s_[1:]))
    columns = {"depth_m": (top + bottom) / 2, "top_m": top, "bottom_m": bottom}
    return pd.DataFrame({"core": names.repeat(counts).reset_index(drop=True), **columns})
