"""The staged warm-up: short pilot runs, each of which improves the preconditioner.

The latent vector gets the Gauss-Newton precision, averaged over late pilot draws. Every other
parameter, including any that a user's program adds, gets a scale from its draws and gradients.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from snowstan.base.errors import InputError
from snowstan.model.specification import Specification
from snowstan.physics import Floats
from snowstan.sampler.chains import Chain, ChainOutput, run_chains, write_data
from snowstan.sampler.curvature import Curvature
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.schedule import SamplerDefaults, Schedule, pace
from snowstan.sampler.sparse_curvature import SparseCurvature
from snowstan.toolchain.compile import Executable


@dataclass(frozen=True)
class Tuning:
    """What a run of NUTS needs to mix well from its first draw.

    Attributes:
        data: The model's Stan data, with the preconditioner.
        inits: A start for each chain.
        inv_metric: The diagonal of the inverse metric.
    """

    data: dict[str, Any]
    inits: list[dict[str, Any]]
    inv_metric: Floats
    step_size: float
    target_accept: float = SamplerDefaults.target_accept

    @property
    def max_depth(self) -> int:
        """5 if that carries a unit normal well past half a turn, since NUTS would often double
        again for little gain; otherwise 6, which bounds a fit's time."""
        return 5 if 2**5 * self.step_size >= 4 else 6

    def chains(self, seed: int, **settings: Any) -> list[Chain]:
        """A chain from each start, which tunes only its step size."""
        shared: dict[str, Any] = {"target_accept": self.target_accept, "max_depth": self.max_depth}
        shared |= {"adapt": "step", "step_size": self.step_size, "inv_metric": self.inv_metric}
        shared |= settings
        return [Chain(i + 1, seed, init=init, **shared) for i, init in enumerate(self.inits)]


@dataclass(frozen=True)
class Runner:
    """Runs one program's chains in a scratch folder."""

    executable: Executable
    folder: Path
    parallel: int | None = None
    on_progress: Callable[[int], object] | None = None

    def __call__(self, data: Mapping[str, Any], chains: Sequence[Chain]) -> list[ChainOutput]:
        path = self.folder / "data.json"
        write_data(path, data)
        options: dict[str, Any] = {"parallel": self.parallel, "on_progress": self.on_progress}
        return run_chains(self.executable, path, chains, self.folder, **options)


# One thread, because the sums of a threaded BLAS, and so the draws, depend on the thread count.
@threadpool_limits.wrap(limits=1)
def warm_up(
    spec: Specification,
    run: Runner,
    n_chains: int,
    seed: int,
    schedule: Schedule,
    required: Sequence[str] = (),
) -> Tuning:
    """Find a preconditioner, a metric and a separate start for each chain. A program that lacks
    one of the `required` variables is refused first."""
    rng = np.random.default_rng([seed, 0])
    data = spec.stan_data()
    first = probe(run, data, seed)
    layout = LatentLayout(spec, stretches="log_stretch" in first.draws)
    needed = [*required, *["loadings", "range_km"] * bool(len(layout.free))]
    needed += [name for field in spec.fields for name in (field.name, field.sd, field.range_km)]
    if missing := [name for name in needed if name not in first.draws]:
        raise InputError(
            f"{spec.model.stan_file} does not give {', '.join(missing)}. Start from a copy of a "
            "shipped program, and keep its variables."
        )
    n_latent = first.draws["z"].shape[1] if "z" in first.draws else 0
    if n_latent not in (0, layout.size):
        raise InputError(
            f"{spec.model.stan_file}: z has {n_latent} elements, but the warm-up knows a layout of "
            f"{layout.size}. Leave z as it is, and declare new parameters beside it."
        )
    curvature = (SparseCurvature if spec.model.neighbours else Curvature)(layout, _draw(first, 0))
    latent, scales = curvature.start()
    inits = [_first_init(spec, first, scales.draw["tau"] / 1000, rng) for _ in range(n_chains)]
    if n_latent:
        preconditioner = curvature.preconditioner(latent, [latent], [scales])
        data |= preconditioner.stan_data()
        inits = [init | {"z": rng.normal(size=n_latent)} for init in inits]
        if device := preconditioner.noncentring:
            inits = [init | {"spread": np.zeros(device.size)} for init in inits]
            first = probe(run, data, seed, inits[0])  # which now has `spread` among its parameters
    metric = _first_metric(spec, first.unconstrained_names)
    accept = pace(spec.prior).accept(layout.n_sites)
    tuning = Tuning(data, inits, metric, 0.1, accept)

    for stage in schedule.pilots:
        draws, depth = stage.draws, min(stage.max_depth, tuning.max_depth)
        settings = {"warmup": stage.warmup, "draws": draws * stage.thin, "thin": stage.thin}
        chains = tuning.chains(
            int(rng.integers(2**31)), **settings, max_depth=depth, gradients=True
        )
        pilots = run(tuning.data, chains)
        inits = [_parameters(pilot, -1) for pilot in pilots]
        step_size = float(np.median([pilot.step_size for pilot in pilots]))
        if draws == 1:
            return replace(tuning, inits=inits, step_size=step_size)
        if n_latent:
            latents = np.array(
                [preconditioner.to_latent(p.draws["z"], p.draws.get("spread")) for p in pilots]
            )
            late = np.linspace(draws // 3, draws - 1, -(-stage.points // n_chains)).astype(int)
            settled = latents[:, draws // 3 :].reshape(-1, n_latent)
            enough = draws > 50 and len(settled) > 5 * max(layout.width, layout.seen.shape[1])
            preconditioner = curvature.preconditioner(
                settled.mean(axis=0),
                list(latents[:, late].reshape(-1, n_latent)),
                [layout.scales(_draw(pilot, i)) for pilot in pilots for i in late],
                settled if enough else None,
            )
            data = data | preconditioner.stan_data()
            for init, path, pilot in zip(inits, latents, pilots, strict=True):
                init |= preconditioner.parameters(path[-1], _draw(pilot, -1))
        tuning = Tuning(data, inits, _metric(pilots, tuning.inv_metric), step_size, accept)
    return tuning


def probe(
    run: Runner, data: Mapping[str, Any], seed: int, init: Mapping[str, Any] | None = None
) -> ChainOutput:
    """One tiny step, which shows the program's variables and its log density."""
    still: dict[str, Any] = {"adapt": "none", "step_size": 1e-9, "max_depth": 1, "sig_figs": 15}
    chain = Chain(1, seed, 1, init=init, gradients=True, **still)
    return replace(run, on_progress=None)(data, [chain])[0]


def _draw(output: ChainOutput, index: int) -> dict[str, Floats]:
    return {name: values[index] for name, values in output.draws.items()}


def _parameters(output: ChainOutput, index: int) -> dict[str, Any]:
    names = dict.fromkeys(name.split(".")[0] for name in output.unconstrained_names)
    return {name: output.draws[name][index] for name in names}


def _first_init(
    spec: Specification, first: ChainOutput, tau: Floats, rng: np.random.Generator
) -> dict[str, Any]:
    campaign, log_tau2 = spec.campaigns[0], 2 * np.log(tau)
    known = {
        "log_tau2": log_tau2,
        "campaign_level": np.bincount(campaign, log_tau2) / np.bincount(campaign),
        **spec.prior.start(rng),
    }
    # Stan starts any other parameter at random.
    shapes = {name: np.shape(value) for name, value in _parameters(first, 0).items()}
    return {name: np.full(shapes[name], value) for name, value in known.items() if name in shapes}


def _first_metric(spec: Specification, names: Sequence[str]) -> Floats:
    base = np.array([name.split(".")[0] for name in names])
    variance = np.where(base == "z", 1, min(0.005, 0.5 / len(spec.sites)))
    size = np.bincount(spec.cores.core_index())
    if np.sum(base == "log_tau2") == len(size):
        variance[base == "log_tau2"] = 1 / (size / 2.5 + 10)
    return variance


def _metric(pilots: Sequence[ChainOutput], previous: Floats) -> Floats:
    """The scale that makes draws and gradients equally large; z is left to the preconditioner."""
    spread = np.concatenate([pilot.unconstrained for pilot in pilots]).var(axis=0)
    pull = np.mean(np.concatenate([pilot.gradient for pilot in pilots]) ** 2, axis=0)
    # A chain that has hardly moved understates the spread, which is never below 1 / pull.
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.sqrt(np.clip(spread * pull, 1, 100)) / pull
    is_z = np.array([name.split(".")[0] == "z" for name in pilots[0].unconstrained_names])
    return np.where(is_z | ~np.isfinite(variance), previous, variance)
