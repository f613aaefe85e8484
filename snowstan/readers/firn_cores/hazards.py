"""The last look at cores and sites, from any reader: what reads well but spoils a result."""

import numpy as np
import pandas as pd

from snowstan.base.errors import warn
from snowstan.base.remarks import Remark, listing, summarise
from snowstan.physics.melt import MELT_ABOVE_C, melt_is_likely
from snowstan.readers.columns.headers import squash
from snowstan.readers.columns.table import Flags, Floats
from snowstan.readers.columns.unit_text import OF_ICE
from snowstan.readers.cores import Cores
from snowstan.readers.plausible import (
    ABOVE_ICE,
    COLDEST_GREENLAND_C,
    LEAST_GREENLAND_SMB,
    LEAST_SMB,
    MARGIN,
    NEW_SNOW,
    in_greenland,
    is_common,
    on_ice_sheet,
    smb_range,
    too_dense_if_dry,
    too_light,
)

# Below this, ice in the firn is rare enough that a core of it is a fault.
_NEVER_ICY_C = -27.0
_FEWEST_TO_JUDGE = 10


def find_hazards(cores: Cores) -> list[Remark]:
    """Warnings about the cores as they now stand."""
    found = place_hazards(cores.table, "core") + _melt_hazards(cores)
    spellings: dict[str, list[str]] = {}
    for campaign in cores.table["campaign"].unique():
        spellings.setdefault(squash(campaign), []).append(repr(campaign))
    text = "Campaigns that differ only in case or punctuation are fitted as separate ones"
    found += [
        Remark("warning", text, detail=" and ".join(names))
        for key, names in spellings.items()
        if key and len(names) > 1
    ]
    rows = cores.measurements
    depth, density = rows["depth_m"].to_numpy(), rows["density_kg_m3"].to_numpy()
    temperatures = dict(zip(cores.table["core"], cores.table["temperature_c"], strict=True))
    originals: dict[bytes, str] = {}
    for core, index in rows.groupby("core", sort=False).indices.items():
        z, rho = depth[index], density[index]
        for text, detail in _unlike_firn(z, rho, temperatures[core]) + _profile_hazards(z, rho):
            found.append(Remark("warning", text, core, detail=detail))
        # Copies are often rounded, cut short or given tops for middles, so compare only the
        # first and last densities. Twelve that agree to 1 kg/m³ are no accident.
        keys = [np.round(part).tobytes() for part in (rho[:12], rho[-12:]) if np.ptp(part) > 0]
        if len(rho) >= 5:
            twin = next((originals[key] for key in keys if key in originals), None)
            if twin is not None:
                text = "A duplicate core would count twice (--exclude leaves it out)"
                found.append(Remark("warning", text, core, detail=f"the same as {twin}"))
            originals.update((key, twin or core) for key in keys)
    return found


def warn_of_melt(cores: Cores) -> None:
    """Warn of cores that are likely to hold refrozen ice, before fitting a model of dry firn.

    Reading does not warn of them, since it cannot know which model will be fitted.
    """
    for sentence in summarise(_melt_hazards(cores), "warning"):
        warn(sentence)


def _melt_hazards(cores: Cores) -> list[Remark]:
    text = (
        f"A site above {MELT_ABOVE_C:g} °C is warm enough to melt, which --model melt_svsd allows "
        "for and the models of dry firn do not (--max-temperature leaves it out)"
    )
    warm = cores.table["core"][melt_is_likely(cores.table["temperature_c"])]
    return [Remark("warning", text, core, code="melt") for core in warm]


def place_hazards(frame: pd.DataFrame, noun: str) -> list[Remark]:
    """Warnings about positions and climates. `noun` is "core" or "site", the naming column."""
    lat, lon, temperature, smb = (
        frame[name].to_numpy() for name in ("lat", "lon", "temperature_c", "smb_m_we")
    )
    names = frame[noun].to_numpy()
    found: list[Remark] = []

    def note(rows: Flags, text: str) -> None:
        if noun == "core":
            found.extend(Remark("warning", text, core) for core in names[rows])
        elif rows.any():
            found.append(Remark("warning", text, detail=f"site {listing(names[rows].tolist())}"))

    astray = ~on_ice_sheet(lat, lon) & ~np.isnan(lat + lon)
    swapped = astray & on_ice_sheet(lon, lat)
    note(swapped, "Latitude and longitude look swapped")
    note(astray & ~swapped, "A position is in neither Antarctica nor Greenland; check its signs")
    least, most = smb_range(lat, lon, temperature)
    note(smb < LEAST_SMB, f"SMB is below {LEAST_SMB} m w.e./yr; check its units")
    text = f"SMB is below {LEAST_GREENLAND_SMB} m w.e./yr, too little for Greenland's firn"
    note((smb >= LEAST_SMB) & (smb < least), f"{text}; check its units")
    note(smb > most, "SMB is far more than falls where it is so cold; check its units")
    note(temperature > 0, "Firn cannot be above 0 °C; check the temperature's sign and units")
    text = f"No firn in Greenland is below {COLDEST_GREENLAND_C:g} °C"
    cold = in_greenland(lat, lon) & (temperature < COLDEST_GREENLAND_C)
    note(cold, f"{text}; check the temperature and the position")
    if noun == "core":
        north, south = names[(lat > 0) & ~swapped], names[(lat < 0) & ~swapped]
        if north.size and south.size:
            side, few = ("north", north) if north.size < south.size else ("south", south)
            text = "There are cores from both poles; fit each hemisphere alone (--region picks one)"
            found.append(Remark("warning", text, detail=f"in the {side}, {listing(few.tolist())}"))
    return found


def _unlike_firn(depth: Floats, density: Floats, temperature: float) -> list[tuple[str, str]]:
    """Ways in which a profile, in order of depth, is not one of firn."""

    def such_as(rows: Flags) -> str:
        middle = np.flatnonzero(rows)[rows.sum() // 2]
        return f"{density[middle]:.0f} kg/m³ at {depth[middle]:.4g} m"

    found = []
    if len(density) > 2 and np.quantile(density, 0.9) < NEW_SNOW:
        text = "A whole core is as light as new snow; check that it is not in percent or lb/ft³"
        found.append((text, such_as(density < NEW_SNOW)))
    elif is_common(light := too_light(depth, density, MARGIN)):
        text = "No firn is so light at such a depth; check the units of depth and density"
        found.append((text, such_as(light)))
    elif (light := too_light(depth, 3 * density) & (density < density.max() / 3)).any():
        text = "A density is far too low for its depth; look for a lost digit, or a file cut short"
        found.append((text, such_as(light)))
    foot = np.arange(len(depth)) >= 0.8 * len(depth) - 1
    if foot.sum() >= 2 and np.median(density[foot]) > ABOVE_ICE:
        text = "A core ends denser than ice"
        if density.max() <= 1020:
            text += (
                ", as a relative density does when it is read as g/cm³ (--density-units "
                f"'{OF_ICE}' makes 1 into 917 kg/m³)"
            )
        found.append((text, such_as(foot & (density > ABOVE_ICE))))
    elif (
        temperature < _NEVER_ICY_C
        and (dense := too_dense_if_dry(depth, density - MARGIN))[foot].all()
    ):
        text = "Firn so cold is not so dense near the surface; check the units of depth"
        found.append((text, such_as(dense)))
    return found


def _profile_hazards(depth: Floats, density: Floats) -> list[tuple[str, str]]:
    third = len(depth) // 3
    fall = density[:third].mean() - density[-third:].mean() if len(depth) > 3 else 0
    if fall > 75 and np.ptp(depth) > 0 and np.corrcoef(depth, density)[0, 1] < -0.8:
        text = "Density falls with depth, as if the depths were heights above the ground"
        return [(f"{text} (--heights reads those)", f"by {fall:.0f} kg/m³")]
    if len(depth) < _FEWEST_TO_JUDGE and not (len(depth) > 2 and np.ptp(depth) == 0):
        return []
    gaps, rises = np.diff(depth), np.diff(density)
    if (repeats := int((gaps == 0).sum())) > 0.25 * len(gaps):
        text = "Depths repeat, as if rows were duplicated or two cores had one name"
        return [(text, f"{repeats:,} of {len(depth):,}")]
    found = []
    if (equal := int((rises == 0).sum())) > 0.4 * len(rises):
        text = (
            "Runs of equal values were kept, though they may be resampled (--resolution averages)"
        )
        found.append((text, f"{equal:,} of {len(depth):,} repeat the one above"))
    # How far each value lies from the straight line through its neighbours.
    span = gaps[:-1] + gaps[1:]
    off = np.abs(rises[:-1] * gaps[1:] - rises[1:] * gaps[:-1]) / np.where(span > 0, span, np.inf)
    up, down = rises[rises > 0].sum(), -rises[rises < 0].sum()
    sloping = (rises[:-1] != 0) & (rises[1:] != 0)
    if down <= 0.02 * up and np.median(off) <= 1.5:
        found.append(("A smooth, fitted curve seems to pose as measurements", ""))
    elif sloping.sum() >= _FEWEST_TO_JUDGE and np.mean(off[sloping] < 0.01) > 0.7:
        found.append(("A profile seems interpolated between fewer measurements", ""))
    return found
