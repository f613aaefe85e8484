"""What a model's mean curve and errors have in common: a name to be saved by, and draws to read."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.physics import Floats

Draws = Mapping[str, Floats]
"""A program's variables by name, each with the draws on its first axis."""


class Part:
    """A saved fit holds no code, so it names its parts, to be found among those defined."""

    by_campaign: ClassVar[tuple[str, ...]] = ()
    """Those of its `shared` variables of which a core sees only its own campaign's value."""
    _defined: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls, defined: bool = True) -> None:
        if defined:
            Part._defined[cls.__name__] = cls

    @classmethod
    def shared(cls, spec: Any) -> dict[str, int]:
        """The sizes of its variables that stand in the latent vector, after the trends."""
        return {}

    @classmethod
    def named(cls, name: str) -> type[Self]:
        """The class of that name, or one that refuses to be used in its place."""

        def refuse(*_: Any, **__: Any) -> None:
            raise InputError(
                f"This fit's model has a {cls.__name__} of its own, {name}. Define or import that "
                "class before snowstan.load."
            )

        return Part._defined.get(name) or type(name, (cls,), {"__init__": refuse}, defined=False)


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
