"""What reads well but spoils a fit."""

import numpy as np
import pandas as pd

from snowstan.base.errors import warn
from snowstan.base.remarks import Remark, listing, summarise
from snowstan.physics.melt import MELT_ABOVE_C, melt_is_likely
from snowstan.readers.columns.headers import squash
from snowstan.readers.columns.table import Flags, Floats
from snowstan.readers.cores import Cores

_LEAST_SMB = 0.005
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
    originals: dict[bytes, str] = {}
    for core, index in rows.groupby("core", sort=False).indices.items():
        z, rho = depth[index], density[index]
        for text, detail in _profile_hazards(z, rho):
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
    lat, lon, smb = (frame[name].to_numpy() for name in ("lat", "lon", "smb_m_we"))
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
    note(smb < _LEAST_SMB, f"SMB is below {_LEAST_SMB} m w.e./yr; check its units")
    if noun == "core":
        north, south = names[(lat > 0) & ~swapped], names[(lat < 0) & ~swapped]
        if north.size and south.size:
            side, few = ("north", north) if north.size < south.size else ("south", south)
            text = "There are cores from both poles; fit each hemisphere alone (--region picks one)"
            found.append(Remark("warning", text, detail=f"in the {side}, {listing(few.tolist())}"))
    return found


def on_ice_sheet(lat: Floats, lon: Floats) -> Flags:
    """Whether places are within the bounding boxes of Antarctica or Greenland."""
    greenland = (lat >= 59) & (lat <= 84) & (lon >= -74) & (lon <= -11)
    # Only the Peninsula reaches north of 65° S.
    antarctica = (lat <= -65) | ((lat <= -62) & (lon >= -65) & (lon <= -54))
    return greenland | (antarctica & (lat >= -90))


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
