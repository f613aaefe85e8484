"""What a plan sets out to learn."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snowstan.base.errors import InputError
from snowstan.drilling.bins import bin_means, edges_to, points_in
from snowstan.fits.result import Fit
from snowstan.physics import ICE_DENSITY
from snowstan.prediction.mapping.cells import default_air_content_depth
from snowstan.prediction.profiles import Profiles
from snowstan.prediction.quantities.firn import (
    HORIZONS,
    INTEGRALS,
    WHOLE_COLUMN,
    Column,
    checked_bottom,
    down_to,
)

QUANTITIES = (*INTEGRALS, "density", *HORIZONS)


@dataclass(frozen=True)
class Quantity:
    """One of `QUANTITIES`, at or down to a depth unless it is a horizon."""

    name: str
    depth_m: float
    deepest_m: float

    @classmethod
    def of(cls, fit: Fit, name: str, depth_m: float | str | None) -> "Quantity":
        """Check a user's choice. An integral goes by default as deep as a map's air content."""
        if name not in QUANTITIES:
            raise InputError(f"There is no quantity {name!r}. Choose from {', '.join(QUANTITIES)}.")
        option = "--quantity-depth (quantity_depth= in Python)"
        if name in HORIZONS and depth_m is not None:
            raise InputError(f"{name} is itself a depth, and takes none. Leave out {option}.")
        if name == "density" and depth_m is None:
            raise InputError(f"Say at what depth density matters, with {option}.")
        depth = default_air_content_depth(fit) if depth_m is None else checked_bottom(depth_m)
        if depth == WHOLE_COLUMN and name != "firn_air_content":
            raise InputError(
                f"Only air content has a value for the whole column. Give {name} a depth in m "
                f"with {option}."
            )
        if depth == 0 and name != "density":
            raise InputError(f"{name} to 0 m is 0 everywhere. Give a depth above 0 with {option}.")
        return cls(name, 0.0 if name in HORIZONS else float(depth), fit.spec.deepest_m)

    @property
    def units(self) -> str:
        """Those of its sd."""
        return {"density": "kg/m³"}.get(self.name) or INTEGRALS.get(self.name, ("m",))[0]

    @property
    def label(self) -> str:
        """In words."""
        if self.name in HORIZONS:
            return f"depth of {HORIZONS[self.name]:g} kg/m³"
        if self.name == "density":
            return f"density at {self.depth_m:g} m"
        return f"{INTEGRALS[self.name][1]} {down_to(self.depth_m)}"

    @cached_property
    def column(self) -> Column:
        """Its `limit_m` stands in for a horizon that lies deeper."""
        horizons = [HORIZONS[self.name]] if self.name in HORIZONS else []
        return Column(np.array([self.depth_m]), self.deepest_m, horizons)

    def draws(self, part: Profiles) -> np.ndarray:
        """Shaped (site, 1, draw)."""
        if self.name == "density":
            return part.density([self.depth_m])
        if self.name in HORIZONS:
            return np.minimum(self.column.draws(part)[1][self.name], self.column.limit_m)[:, None]
        if self.depth_m == WHOLE_COLUMN:
            return self.column.draws(part)[0]
        # A spread needs far fewer depths than `Column` takes for the value itself.
        edges = edges_to(self.depth_m)
        share = 1 - bin_means(part.density(points_in(edges))) / (1000 * ICE_DENSITY)
        return self.column.integrals(part, np.diff(edges)[None] @ share)[self.name]
