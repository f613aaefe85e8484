"""What a map gains where its climate has an error."""

from typing import Any

from snowstan.climate.units import SD
from snowstan.physics import Floats
from snowstan.prediction.profiles import Profiles, Singles
from snowstan.prediction.quantities.density import SHARE, SHARE_MEANING
from snowstan.prediction.quantities.firn import HORIZONS, Column
from snowstan.prediction.site_climate.climate_draws import variance_share
from snowstan.prediction.sites import Sites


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
        **{name: part.sites[name].to_numpy() for name in SD.values()},
    }


def climate_layout(cells: Sites) -> dict[str, tuple[tuple[str, ...], dict[str, Any]]]:
    """Each variable's dimensions before y and x, and its attributes."""
    if cells.errors is None:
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
