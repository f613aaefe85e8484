"""A radar line as a whole: distance along it, and each reflector's mean accumulation."""

from typing import TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from snowstan.base.errors import warn
from snowstan.physics import Floats
from snowstan.physics.geometry import apart_km, unit_vectors
from snowstan.prediction.preparing import Prediction
from snowstan.prediction.quantities.derived import LEVELS
from snowstan.prediction.radar_lines.depths import Ruler, TravelTimes, drawn_times
from snowstan.prediction.site_climate.climate_sd import log_sd
from snowstan.readers.picks import Picks

_BLOCKS = 128  # A power of two, so that they are the cells of a k-d tree.
# Accumulation varies by a third along many lines, and a modelled SMB is often out by as much.
_FACTOR_OF_LINE, _FACTOR_OF_PICK, _SHARE_OF_PICKS = 1.5, 2.0, 0.1


class LineMean(TypedDict):
    """One reflector's accumulation in m w.e./yr, averaged over its dated picks, beside the mean of
    the SMB that their density was predicted with."""

    reflector: str
    picks: int
    median: float
    q05: float
    q95: float
    smb_m_we: float


def line_means(prediction: Prediction, picks: Picks, median: Floats) -> list[LineMean]:
    """From joint draws, and each pick's median accumulation.

    Joint draws cost the cube of the sites, so one trace stands for each block of them, and gives
    the spread about the mean of all the medians. A reflector has one error of age. The errors of
    its picks are independent.
    """
    picks, median = picks[dated := ~np.isnan(median)], median[dated]
    if not dated.any():
        return []
    table, predictor = prediction.sites.table, prediction.predictor
    traces, trace = np.unique(picks.row, return_inverse=True)
    block, middle = _blocks(unit_vectors(table["lat"], table["lon"])[traces])
    cells = pd.DataFrame(
        {
            "twt": picks.twt_ns,
            "variance": picks.twt_sd_ns**2,
            "per_year": 1 / picks.age_yr,
            "age_sd": log_sd(picks.age_sd_yr / picks.age_yr),
            "median": median,
            "smb": table["smb_m_we"].to_numpy()[picks.row],
        }
    ).groupby([block[trace], picks.reflector])
    means, count = cells.mean(), cells.size().to_numpy()
    site, reflector = (means.index.get_level_values(level).to_numpy() for level in (0, 1))

    rng, draws = np.random.default_rng([predictor.seed, 7]), len(predictor.index)
    sd = np.sqrt(means["variance"].to_numpy() / count)
    twt = drawn_times(means["twt"].to_numpy(), sd, rng.normal(size=(len(means), draws)))
    ruler, water, done = Ruler(predictor.deepest_m), np.empty((len(means), draws)), 0
    sites, depths = prediction.sites[traces[middle]], ruler.between(0, twt.max()).stop
    for part in predictor.profiles(sites, depths, joint=True):
        rows = (site >= done) & (site < done + len(part.sites))
        times = TravelTimes(part, ruler, twt[rows].min(), twt[rows].max())
        water[rows] = times.depths(site[rows] - done, twt[rows])[1]
        done += len(part.sites)
    rate = water * means[["per_year"]].to_numpy()
    rate += means[["median"]].to_numpy() - np.median(rate, axis=1, keepdims=True)

    found: list[LineMean] = []
    for each in np.unique(reflector):
        rows = reflector == each
        weight = count[rows] / count[rows].sum()
        younger = np.exp(np.outer(means["age_sd"][rows], rng.normal(size=draws)))
        levels = np.quantile(weight @ (rate[rows] * younger), list(LEVELS.values()))
        found.append(
            LineMean(
                reflector=picks.names[each],
                picks=int(count[rows].sum()),
                median=float(levels[0]),
                q05=float(levels[1]),
                q95=float(levels[2]),
                smb_m_we=float(weight @ means["smb"][rows]),
            )
        )
    return found


def line_sentence(mean: LineMean) -> str:
    """A line's mean in words."""
    above = f" above {mean['reflector']}" if mean["reflector"] else ""
    return (
        f"Mean accumulation{above}, over {mean['picks']:,} picks: {mean['median']:.4g} m w.e./yr "
        f"(90% interval {mean['q05']:.4g} to {mean['q95']:.4g}). Density was predicted with an SMB "
        f"of {mean['smb_m_we']:.3g} on average."
    )


def warn_of_disagreement(picks: Picks, median: Floats, smb: Floats) -> None:
    """Warn where the accumulation is far from the SMB that the density was predicted with."""
    ratios = pd.Series(median / smb[picks.row]).dropna()
    cases = []
    for each, ratio in ratios.groupby(picks.reflector[ratios.index]):
        above = f" above {name}" if (name := picks.names[each]) else ""
        far = ~ratio.between(1 / _FACTOR_OF_PICK, _FACTOR_OF_PICK)
        if not 1 / _FACTOR_OF_LINE <= ratio.median() <= _FACTOR_OF_LINE:
            cases.append(f"it is typically {ratio.median():.2g} times that SMB{above}")
        elif far.mean() > _SHARE_OF_PICKS:
            cases.append(f"it is under half or over twice that at {far.mean():.0%} of picks{above}")
    if cases:
        warn(
            "The accumulation disagrees with the SMB that the density was predicted with: "
            f"{'; '.join(cases[:5])}. Check the times' units, and that the age is in years before "
            "the survey. If both are right, run again with the accumulation as smb_m_we."
        )


def along_track_km(table: pd.DataFrame, picks: Picks) -> Floats:
    """Each pick's distance along the line, in the order of its reflector's rows. A reflector that
    has rows of its own is lined up with the one that has most."""
    places, result = unit_vectors(table["lat"], table["lon"]), np.empty(len(picks.row))
    groups = sorted(pd.Series(picks.row).groupby(picks.reflector).indices.values(), key=len)
    longest, tree = groups[-1], None
    for own in reversed(groups):
        track = places[picks.row[own]]
        result[own] = np.r_[0, np.cumsum(apart_km(track[1:], track[:-1]))]
        if not np.array_equal(picks.row[own], picks.row[longest]):
            tree = tree or KDTree(places[picks.row[longest]])
            gap, nearest = tree.query(track)
            result[own] += result[longest[nearest[gap.argmin()]]] - result[own[gap.argmin()]]
    return result - result.min()


def _blocks(places: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each place's block, of equally many neighbours, and the middle place of each block."""
    count = min(_BLOCKS, len(places))
    blocks = np.array_split(KDTree(places, leafsize=1 + len(places) // (4 * count)).indices, count)
    block, middle = np.empty(len(places), np.intp), np.empty(count, np.intp)
    for number, rows in enumerate(blocks):
        block[rows] = number
        middle[number] = rows[
            ((places[rows] - places[rows].mean(axis=0)) ** 2).sum(axis=1).argmin()
        ]
    return block, middle
