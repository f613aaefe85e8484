"""What a model's mean curve and errors have in common: a name to be saved by, and draws to read."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.model.correlation import Correlation
from snowstan.model.priors import Prior
from snowstan.model.smoother import Smoother
from snowstan.model.variables import SpatialField, Variable
from snowstan.physics import Floats
from snowstan.readers.cores import Cores

Draws = Mapping[str, Floats]
"""A program's variables by name, each with the draws on its first axis."""
_OWN = " (own)"


def as_draws(draw: Mapping[str, Any]) -> Draws:
    """One draw of each variable, as `Draws`."""
    return {name: np.asarray(value)[None] for name, value in draw.items()}


class Design(Protocol):
    """What a curve or errors may ask of the `Specification` that they serve."""

    @property
    def cores(self) -> Cores: ...
    @property
    def prior(self) -> Prior: ...
    @property
    def smoother(self) -> Smoother: ...
    @property
    def correlation(self) -> Correlation: ...
    @property
    def sites(self) -> pd.DataFrame: ...
    @property
    def core_site(self) -> NDArray[np.int64]: ...
    @property
    def core_rows(self) -> list[slice]: ...
    @property
    def core_year(self) -> Floats: ...
    @property
    def latest_year(self) -> float: ...
    @property
    def campaigns(self) -> tuple[NDArray[np.int64], list[str]]: ...
    @property
    def weighted_campaigns(self) -> NDArray[np.int64]: ...
    @property
    def section_length(self) -> Floats: ...
    @property
    def bottom_m(self) -> Floats: ...
    @property
    def deepest_m(self) -> float: ...
    @property
    def field_columns(self) -> dict[SpatialField, slice]: ...
    def cores_like(self, campaign: str | None) -> NDArray[np.int64]: ...


class Part:
    """A saved fit holds no code, so it names its parts, to be found among those defined.

    Attributes
    ----------
    variables
        Those of the program's variables that it adds to its base classes'.
    by_campaign
        Those of its `shared` variables of which a core sees only its own campaign's value.
    """

    variables: ClassVar[Mapping[str, Variable]] = {}
    by_campaign: ClassVar[tuple[str, ...]] = ()
    _shipped: ClassVar[dict[str, Any]] = {}
    _defined: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls, defined: bool = True) -> None:
        if defined:
            ours = cls.__module__.startswith("snowstan.")
            (Part._shipped if ours else Part._defined)[cls.__name__] = cls

    @classmethod
    def shared(cls, spec: Design) -> dict[str, int]:
        """The sizes of its variables that stand in the latent vector, after the trends."""
        return {}

    @classmethod
    def coordinates(cls, spec: Design) -> dict[str, list[Any]]:
        """The labels along any dimensions that only its `variables` have."""
        return {}

    @classmethod
    def saved_name(cls) -> str:
        """Its name, which is marked if it is a user's class that has the name of a shipped one."""
        return cls.__name__ + _OWN * (Part._shipped.get(cls.__name__, cls) is not cls)

    @classmethod
    def named(cls, name: str, own_first: bool = False) -> type[Self]:
        """The class of that `saved_name`, or one that refuses to be used in its place. With
        `own_first`, a name that is not marked may still be that of a user's class."""
        plain = name.removesuffix(_OWN)

        def refuse(*_: object, **__: object) -> None:
            raise InputError(
                f"This fit's model has a {cls.__name__} of its own, {plain}. Define or import that "
                "class before snowstan.load."
            )

        own, ours = Part._defined.get(plain), Part._shipped.get(name)
        found = (own or ours) if own_first else (ours or own)
        return found or type(plain, (cls,), {"__init__": refuse}, defined=False)


class StackedDraws(Draws):
    """A posterior as `Draws`: its chains joined end to end, and of those the draws in `index`."""

    def __init__(self, posterior: xr.Dataset, index: NDArray[np.int64] | None = None) -> None:
        self._posterior, self._index = posterior, slice(None) if index is None else index
        self._taken: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._taken:
            values = self._posterior[name].to_numpy()
            count = values.shape[0] * values.shape[1]
            self._taken[name] = values.reshape(count, *values.shape[2:])[self._index]
        return self._taken[name]

    def __iter__(self) -> Iterator[str]:
        return map(str, self._posterior)

    def __len__(self) -> int:
        return len(self._posterior)


Pooled = StackedDraws  # its released name
