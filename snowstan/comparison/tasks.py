"""One fit of many, described so that it can run anywhere and be recognised later."""

import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from snowstan import __version__
from snowstan.base.errors import InputError, SnowstanWarning, warn
from snowstan.model.limits import MAX_EXACT_SITES
from snowstan.model.priors import Prior, get_prior
from snowstan.model.specification import Specification, specify
from snowstan.model.variants import ModelLike, Variant, variant
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.hazards import warn_of_melt
from snowstan.sampler.options import SamplerOptions
from snowstan.toolchain import source

SEED = 1
"""The default is fixed, so that the same command finds its finished fits again."""
LEAST_DRAWS = 10
# Raise this when a fold's stored predictions change in content or meaning.
_HELD_OUT_FORMAT = 2


Sampler = SamplerOptions  # its released name


def for_scoring(options: SamplerOptions) -> SamplerOptions:
    """The options with the default seed, unless they keep too few draws to score."""
    if options.draws < LEAST_DRAWS:
        raise InputError(f"Scoring a model takes {LEAST_DRAWS} draws or more, not {options.draws}.")
    return replace(options, seed=SEED) if options.seed is None else options


def draw_settings(options: SamplerOptions) -> dict[str, int | str | None]:
    """The options that change a fit's draws, as JSON can hold them."""
    counts = {name: getattr(options, name) for name in ("chains", "draws", "thin", "seed")}
    return {name: count and int(count) for name, count in counts.items()} | {
        "engine": options.engine
    }


@dataclass(frozen=True)
class Program:
    """A Stan program that needs none of the user's files.

    Attributes:
        text: Flattened, in pure Stan.
        files: The same by relative path, the main file first. Only what the C++ kernel replaces
            is still included, so that both engines can compile it.
    """

    text: str
    files: dict[str, str]

    @classmethod
    def read(cls, stan_file: Path) -> "Program":
        """Gather a program and all that it includes."""
        pure = source.flatten_lines(stan_file)
        main, files = [], {}
        for slot, run in itertools.groupby(
            source.flatten_lines(stan_file, "kernel"), lambda line: line.slot
        ):
            lines = [line.text for line in run]
            if slot:
                indent = lines[0].removesuffix(lines[0].lstrip())
                own = (line.text.removeprefix(indent) for line in pure if line.slot == slot)
                files[slot] = "".join(f"{text}\n" for text in own)
                lines = [f"{indent}#include {slot}"]
            main += lines
        return cls(source.join(pure), {stan_file.name: "\n".join([*main, ""]), **files})

    def write(self, folder: Path) -> Path:
        """Write the files, and return the main one's path."""
        for name, text in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, "utf-8")
        return folder / next(iter(self.files))


@dataclass(frozen=True, eq=False)
class Task:
    """A fit to score: by its criteria or, if it has a `fold`, on the cores that it left out.
    A fold's fit is saved only under `keep_fit`."""

    spec: Specification
    program: Program
    sampler: SamplerOptions
    fold: int | None = None
    held_out: Cores | None = None
    version: str = __version__
    keep_fit: bool = False

    @property
    def label(self) -> str:
        """What to call it in a message."""
        return self.spec.model.name + (f" fold {self.fold}" if self.fold else "")

    @cached_property
    def parts(self) -> dict[str, str]:
        """A digest of each thing that the result depends on, by its name in messages."""
        settings = self.spec.settings()
        # The program counts by its text, wherever its file is.
        del settings["model"]["program"], settings["model"]["description"]
        sampler = draw_settings(self.sampler)
        held_out = _content(self.held_out) if self.held_out else {}
        parts = {
            "seed": sampler.pop("seed"),
            "folds": sorted(held_out),
            "data": [
                sorted((_content(self.spec.cores) | held_out).items()),
                list(self.spec.cores.table["core"]),
            ],
            "model or prior settings": settings,
            "Stan program": self.program.text,
            "sampler options": sampler,
            "snowstan version": self.version,
            **({"way that held-out cores are predicted": _HELD_OUT_FORMAT} if held_out else {}),
        }
        return {name: _digest(part) for name, part in parts.items()}

    @property
    def key(self) -> str:
        """The same for two tasks only if they give the same result."""
        return _digest(self.parts)


def distinct_models(models: ModelLike | Iterable[ModelLike]) -> list[Variant]:
    """Each model once. Tables know a model by its name, so two cannot share one."""
    found: dict[str, Variant] = {}
    for given in [models] if isinstance(models, str | os.PathLike | Variant) else models:
        model = variant(given)
        if repr(found.setdefault(model.name, model)) != repr(model):
            raise InputError(
                f"Two different models are called {model.name}. Rename one's file, or name it "
                "with snowstan.variant(model, name=...)."
            )
    if not found:
        raise InputError("No model was named. Name one or more.")
    return list(found.values())


def specify_all(
    cores: Cores, models: list[Variant], prior: str | Prior, neighbours: int | None = None
) -> list[Specification]:
    """`specify` for each model, giving each of its warnings once. `neighbours` is for the models
    that can take it, and is refused if none can."""
    able = [m.takes_distance if neighbours == 0 else m.takes_neighbours for m in models]
    counts = [neighbours if can or not any(able) else None for can in able]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SnowstanWarning)
        specs = [
            specify(cores, model, prior_of(model, prior), count)
            for model, count in zip(models, counts, strict=True)
        ]
        if not any(model.curve.melts for model in models):
            warn_of_melt(cores)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)
    return specs


def prior_of(model: Variant, prior: str | Prior) -> str | Prior:
    """The baselines take the reference prior in place of one that they cannot."""
    return "reference" if not model.spatial and get_prior(prior).kind != Prior.kind else prior


def too_many_sites(cores: Cores, model: Variant, prior: str | Prior) -> bool:
    """Whether the model has no Vecchia process, and these cores need one."""
    if model.takes_neighbours or not isinstance(cores, Cores):  # `specify` refuses the latter
        return False
    apart = get_prior(prior_of(model, prior)).same_site_km
    return bool(cores.site_index(apart).max(initial=0) >= MAX_EXACT_SITES)


def specify_quietly(cores: Cores, model: Variant, prior: Prior) -> Specification:
    """`specify` for some of the cores, when its warnings have been given and its neighbours settled
    for them all."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SnowstanWarning)
        return specify(cores, model, prior, model.neighbours or 0)


def _content(cores: Cores) -> dict[str, list[str]]:
    """By core, what a model sees of it."""
    place = cores.table.filter(["lat", "lon", "temperature_c", "smb_m_we", "year"])
    place = place.astype(float).fillna(-1).to_numpy()
    rows = cores.measurements[["depth_m", "density_kg_m3", "top_m", "bottom_m"]]
    values, of_core = rows.fillna(-1).to_numpy(float), cores.measurements.groupby("core").indices
    names = zip(cores.table["core"], cores.table["campaign"], strict=True)
    return {
        core: [
            campaign,
            hashlib.sha256(place[i].tobytes() + values[of_core[core]].tobytes()).hexdigest(),
        ]
        for i, (core, campaign) in enumerate(names)
    }


def _digest(value: object) -> str:
    text = json.dumps(value, sort_keys=True, default=lambda number: number.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]
