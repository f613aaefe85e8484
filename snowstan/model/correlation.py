"""How alike two sites are, by the distance between them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from snowstan.physics import Floats

# A saved fit holds a user's decay at these distances over range, which gives it back to 1e-8.
_TABLE = np.linspace(np.log(1e-9), np.log(1e5), 1401)


@dataclass(frozen=True)
class Correlation:
    """R = (1 − nugget) decay(distance / range) + nugget local(distance).

    Attributes
    ----------
    name
        What messages call it.
    decay
        Of an array; by default exp(−x).
    local_km
        The range of the local part, which is exponential. At 0 it is one place's alone.
    """

    name: str = "exponential"
    decay: Callable[[Floats], Floats] | None = None
    local_km: float = 0.0

    def __call__(self, distance: Floats, range_km: float, nugget: float) -> Floats:
        """R at each distance in km."""
        result = self.decay(distance / range_km) if self.decay else np.exp(distance / -range_km)
        result *= 1 - nugget
        if self.local_km:
            near = distance < 40 * self.local_km
            result[near] += nugget * np.exp(distance[near] / -self.local_km)
        result[distance == 0] = 1
        return result

    def settings(self) -> dict[str, Any]:
        """As JSON can hold it."""
        table = self.decay(np.exp(_TABLE)).tolist() if self.decay else None
        return {"name": self.name, "decay": table, "local_km": self.local_km}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Correlation":
        """The inverse of `settings`."""
        if settings["decay"] is None:
            return cls(**settings)
        spline, ends = CubicSpline(_TABLE, settings["decay"]), np.exp(_TABLE[[0, -1]])
        return cls(settings["name"], lambda x: spline(np.log(x.clip(*ends))), settings["local_km"])
