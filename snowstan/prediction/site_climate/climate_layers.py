"""What a map gains where its climate has an error."""

from typing import Any

import pandas as pd

from snowstan.climate import Climate, climate_from_cores
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.profiles import Profiles, Singles
from snowstan.prediction.quantities.density import SHARE, SHARE_MEANING, sd_columns
from snowstan.prediction.quantities.firn import HORIZONS, Column
from snowstan.prediction.site_climate.climate_draws import variance_share
from snowstan.prediction.site_climate.climate_sd import ClimateSd, uncertain, with_climate_sd


def cells_with_sd(
    fit: Fit, cells: pd.DataFrame, climate: Climate | None, sd: ClimateSd
) -> pd.DataFrame:
    """`with_climate_sd` for a map's cells, whose values all come from `climate` or the cores."""
    return with_climate_sd(fit, cells, sd, climate_from_cores(fit.cores, climate).sources)


def climate_layers(
    part: Profiles, depth: Floats, column: Column, drawn: dict[str, Singles | Floats]
) -> dict[str, Floats]:
    """The values of `climate_layout`, from the draws of density, air content and the horizons."""
    if part.drawn is None:
        return {}
    air, horizons = column.draws(part.exact)
    exact: dict[str, Any] = {"density": part.exact.density(depth), "firn_air_content": air[:, 0]}
    return {
        **{f"{n}_{SHARE}": variance_share(drawn[n], v) for n, v in (exact | horizons).items()},
        **{name: part.sites[name].to_numpy() for name in sd_columns(part.sites)},
    }


def climate_layout(cells: pd.DataFrame) -> dict[str, tuple[tuple[str, ...], dict[str, Any]]]:
    """Each variable's dimensions before y and x, and its attributes."""
    if not uncertain(cells):
        return {}
    quantities = {"density": ("depth",)} | dict.fromkeys(["firn_air_content", *HORIZONS], ())
    return {
        **{
            f"{name}_{SHARE}": (dims, {"units": "1", "long_name": f"{name}, {SHARE_MEANING}"})
            for name, dims in quantities.items()
        },
        "temperature_sd_c": ((), {"units": "K", "long_name": "sd of the temperature's error"}),
        "smb_sd_m_we": ((), {"units": "m yr-1", "long_name": "sd of the SMB's error"}),
    }
