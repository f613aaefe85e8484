"""The models. Each declares its program, its Stan data, its curve, correlation and errors."""

import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from snowstan.base.errors import InputError
from snowstan.base.resources import include_path
from snowstan.model.core_errors import CoreErrors
from snowstan.model.correlation import Correlation
from snowstan.model.curves import MeanCurve
from snowstan.model.layered import LayeredErrors, RoundedCurve
from snowstan.model.melt import MeltCurve, MeltErrors
from snowstan.model.variables import COMMON, Variable

NEIGHBOURS = 20
"""The default for a Vecchia process."""


@dataclass(frozen=True)
class Variant:
    """One model, and all that the package knows of it. Get one from `variant`.

    Attributes
    ----------
    program
        A shipped Stan file's name, or the path of the user's own.
    degree, knots
        The smoother's degree (0 for none) and its number of interior knots.
    n_factors
        The number of latent factors; 0 for one curve law everywhere, and None where every site has
        all 12 parameters free.
    weighted
        Whether a core's scale depends on its section length.
    by_campaign
        Whether each campaign has a scale of its own.
    data
        Further Stan data, which also overrides the package's.
    curve, correlation, errors
        The program's own, in Python. The warm-up, the likelihood and every prediction come from
        these, and the first and last add their Stan data.
    neighbours
        How many nearby sites each is conditioned on, in Vecchia's approximation to the Gaussian
        process. 0 is the exact process, and None leaves it to the number of sites.
    """

    name: str
    program: str
    description: str = ""
    degree: int = 0
    knots: int = 0
    n_factors: int | None = None
    weighted: bool = True
    by_campaign: bool = True
    data: Mapping[str, Any] = field(default_factory=dict)
    curve: type[MeanCurve] = MeanCurve
    correlation: Correlation = field(default_factory=Correlation)
    errors: type[CoreErrors] = CoreErrors
    neighbours: int | None = None

    @property
    def stan_file(self) -> Path:
        """The program's path. A Vecchia process takes other data, and so has its own."""
        return (self._twin if self.neighbours else None) or include_path() / self.program

    @property
    def variables(self) -> dict[str, Variable]:
        """Those of every program, and those that its curve and its errors declare or inherit."""
        parts = (*reversed(self.curve.__mro__), *reversed(self.errors.__mro__))
        declared = (vars(part).get("variables", {}) for part in parts)
        return COMMON | {name: variable for each in declared for name, variable in each.items()}

    @property
    def spatial(self) -> bool:
        """Whether the curve's parameters vary between sites, as they do not in a baseline."""
        return self.n_factors != 0

    @property
    def takes_neighbours(self) -> bool:
        """Whether there is a program with a Vecchia process."""
        return self._twin is not None or _is_vecchia(include_path() / self.program)

    @property
    def _twin(self) -> Path | None:
        """The Vecchia program that ships beside a shipped one."""
        twin = include_path() / f"{self.program.removesuffix('.stan')}_vecchia.stan"
        return twin if Path(self.program).name == self.program and twin.is_file() else None

    @property
    def takes_distance(self) -> bool:
        """Whether there is a program with the exact process, or with none."""
        return not _is_vecchia(include_path() / self.program)

    @property
    def shipped(self) -> bool:
        """Whether the program is the package's own, with the correlation that it has there."""
        ours = ((model.program, model.correlation) for model in MODELS.values())
        own_distance = {"distance", "pair_distance"} & set(self.data)
        return (self.program, self.correlation) in ours and not own_distance

    def settings(self) -> dict[str, Any]:
        """As JSON can hold it. The paper's parts go unnamed, as in format 1."""
        data = {name: np.asarray(value).tolist() for name, value in self.data.items()}
        parts = {"curve": self.curve.saved_name(), "errors": self.errors.saved_name()}
        result = asdict(self) | parts | {"data": data, "correlation": self.correlation.settings()}
        result["neighbours"] = self.neighbours or None
        return {
            name: value for name, value in result.items() if (name, value) not in _PAPERS.items()
        }

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], own_first: bool = False) -> "Variant":
        """The inverse of `settings`. See `Part.named` for `own_first`."""
        given: dict[str, Any] = {**_PAPERS, **settings}
        given["curve"] = MeanCurve.named(given["curve"], own_first)
        given["errors"] = CoreErrors.named(given["errors"], own_first)
        given["correlation"] = Correlation.from_settings(given["correlation"])
        return cls(**given)


_PAPERS: dict[str, Any] = {"curve": "MeanCurve", "errors": "CoreErrors", "neighbours": None}
_PAPERS["correlation"] = Correlation().settings()
ModelLike = str | os.PathLike[str] | Variant


def _shipped() -> list[Variant]:
    def smoothed(name: str, degree: int, knots: int) -> Variant:
        shape = {2: "Quadratic", 3: "Cubic"}[degree]
        spline = f"spline, {knots} knot{'s' * (knots > 1)}" if knots else "polynomial"
        return Variant(name, "smoothed_svsd.stan", f"{shape} {spline}", degree, knots)

    def factors(name: str, description: str, count: int) -> Variant:
        return Variant(name, "svsd_factor.stan", description, n_factors=count)

    def baseline(name: str, description: str, calibrated: int) -> Variant:
        data = {"calibrated": calibrated}
        return Variant(name, "herron_langway.stan", description, n_factors=0, data=data)

    pooled = Variant("svsd_pooled", "svsd_pooled.stan", "t, weighted, one scale", by_campaign=False)
    return [
        smoothed("smoothed_svsd", 2, 2),
        Variant("svsd", "svsd.stan", "t, weighted, hierarchical; separable; no smoother"),
        Variant("svsd_normal", "svsd_normal.stan", "Normal, weighted, hierarchical"),
        Variant("svsd_unweighted", "svsd.stan", "t, unweighted, hierarchical", weighted=False),
        pooled,
        replace(
            pooled,
            name="svsd_pooled_unweighted",
            description="t, unweighted, one scale",
            weighted=False,
        ),
        Variant("svsd_independent", "svsd_independent.stan", "Independent fields"),
        *(factors(f"svsd_factor{r}", f"{r} latent factors", r) for r in (2, 4, 6, 8, 10)),
        factors("svsd_coregional", "Coregionalization (12 factors)", 12),
        smoothed("smoothed_polynomial", 3, 0),
        *(smoothed(f"smoothed_quadratic{knots}", 2, knots) for knots in (1, 3)),
        *(smoothed(f"smoothed_cubic{knots}", 3, knots) for knots in (1, 2, 3)),
        Variant(
            "layered_svsd",
            "layered_svsd.stan",
            "Each core's own layering, campaign biases, scatter that fades with depth",
            curve=RoundedCurve,
            correlation=Correlation("two-scale exponential", local_km=2.0),
            errors=LayeredErrors,
        ),
        Variant(
            "melt_svsd",
            "melt_svsd.stan",
            "The layered model with refrozen meltwater, and its rise over the years",
            curve=MeltCurve,
            correlation=Correlation("two-scale exponential", local_km=2.0),
            errors=MeltErrors,
        ),
        baseline("herron_langway", "Herron-Langway as published", 0),
        baseline("herron_langway_calibrated", "Herron-Langway, calibrated", 1),
    ]


MODELS = {model.name: model for model in _shipped()}


def variant(model: ModelLike = "smoothed_svsd", **changes: Any) -> Variant:
    """A model by name or by the path of a Stan file, with any of its settings changed.

    Parameters
    ----------
    model
        A name in `MODELS`, the path of a Stan file, or a `Variant`.
    **changes
        New values for any of the attributes of `Variant`.

    Returns
    -------
    Variant
        For `model=` of `fit`, `export`, `compare` and `crossval`.

    Raises
    ------
    InputError
        If there is no such model or file.

    Examples
    --------
    >>> snowstan.variant("smoothed_svsd", name="five_knots", knots=5).knots
    5
    """
    if isinstance(model, Variant):
        found = model
    elif os.fspath(model) in MODELS:
        found = MODELS[os.fspath(model)]
    else:
        found = _from_file(Path(model))
    return replace(found, **changes)


def stan_file(model: ModelLike = "smoothed_svsd") -> Path:
    """The Stan program of a model. Compile it with `include_path()` as stanc's include path.

    Parameters
    ----------
    model
        A name in `MODELS`, the path of a Stan file, or a `Variant`.

    Returns
    -------
    Path

    Raises
    ------
    InputError
        If there is no such model or file.

    Examples
    --------
    >>> snowstan.stan_file("melt_svsd").name
    'melt_svsd.stan'
    """
    return variant(model).stan_file


def _from_file(path: Path) -> Variant:
    if path.suffix != ".stan":
        raise InputError(
            f"There is no model {str(path)!r}. Give the path of a .stan file, or choose from "
            f"{', '.join(MODELS)}."
        )
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path of the Stan program.")
    like = _model_behind(path.read_text(encoding="utf-8", errors="replace"))
    if like not in MODELS:
        raise InputError(f"{path} names the model {like!r}. Choose from {', '.join(MODELS)}.")
    # A copy must not pass for the shipped model in tables and file names.
    name = f"{path.stem}_own" if path.stem in MODELS else path.stem
    return replace(MODELS[like], name=name, program=str(path.resolve()), description=path.name)


def _is_vecchia(path: Path) -> bool:
    text = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    return bool(re.search(r"neighbour_data\.stan|\bn_neighbours\s*;", re.sub(r"//.*", "", text)))


def _model_behind(text: str) -> str:
    """The model that a copy starts from, which it names in a comment. Released programs have no
    such comment, so their copies are told by the data that they declare."""
    if named := re.search(r"(?m)^// snowstan model: *(\S+)", text):
        return named[1]
    signs = {
        "smoothed_svsd": r"smoother_data\.stan|\bn_basis\s*;",
        "svsd_coregional": r"\bn_factors\s*;",
        "herron_langway_calibrated": r"\bcalibrated\s*;",
        "svsd_pooled": r"\blog_tau2\s*=\s*log_tau2_expected\s*;",
    }
    code = re.sub(r"//.*", "", text)
    return next((name for name, sign in signs.items() if re.search(sign, code)), "svsd")
