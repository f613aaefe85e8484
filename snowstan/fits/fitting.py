"""Fitting a model to cores."""

import os
import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from snowstan import __version__
from snowstan.base.errors import SnowstanError, warn
from snowstan.base.files import cache_dir, check_writable
from snowstan.base.progress import progress_bar
from snowstan.fits import cost
from snowstan.fits.labels import REQUIRED, label, working
from snowstan.fits.result import Fit
from snowstan.fits.spatial_check import follows_correlation
from snowstan.model.priors import PRIORS, Prior
from snowstan.model.specification import Specification, specify
from snowstan.model.variants import ModelLike
from snowstan.readers.cores import Cores
from snowstan.sampler import warmup
from snowstan.sampler.options import SamplerOptions
from snowstan.sampler.options import check_counts as check_counts
from snowstan.sampler.schedule import CHAINS, DRAWS, Schedule, thinning_for
from snowstan.toolchain.compile import compile_model

FEW_SITES = 10


def fit(
    cores: Cores,
    model: ModelLike = "smoothed_svsd",
    *,
    prior: str | Prior = "reference",
    neighbours: int | None = None,
    chains: int = CHAINS,
    draws: int = DRAWS,
    thin: int | None = None,
    seed: int | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    progress: bool = True,
    out: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit a model, and warn if it has not converged.

    Args:
        cores: From `read_cores`.
        model: A name in `MODELS`, the path of a Stan file, or a `Variant`.
        prior: "reference", "paper" or a `Prior`; for layered_svsd also "greenland" or "antarctica".
        neighbours: How many nearby sites each is conditioned on, or 0 for the exact Gaussian
            process. By default it is exact up to 150 sites, and has 20 neighbours above.
        chains, draws: How many chains, and the draws kept from each.
        thin: Iterations for each kept draw; a way to run longer without a larger file. By default
            2; 4 for layered_svsd; and 16 under the paper's prior. A Vecchia process of over 300
            sites gets fewer, in proportion.
        seed: The same seed gives the same draws on one machine. By default a new one, which the
            fit records.
        engine: "kernel" (C++), "stan" (pure Stan), or "auto" for the kernel where it compiles.
        jobs: Chains to run at once; by default one for each CPU core.
        out: Where to save the fit. The path is checked before the fit starts.
    """
    options = SamplerOptions(chains, draws, thin, seed, engine, jobs, progress)
    return fit_specification(specify(cores, model, prior, neighbours), options, out)


def fit_specification(
    spec: Specification, options: SamplerOptions, out: str | os.PathLike[str] | None = None
) -> Fit:
    """`fit`, for callers that hold a specification and the sampler's options."""
    options = options.seeded()
    seed, draws, thin = options.fixed_seed, options.draws, thinning_for(options.thin, spec)
    if out is not None:
        check_writable(out)
    if advice := _few_sites(spec):
        warn(advice)
    schedule = Schedule(draws * thin)
    cost.announce(
        cost.estimate(spec, schedule, options.chains, draws, options.jobs, options.engine), spec
    )
    with warmed_up(spec, schedule, options) as (run, tuning, started):
        settings = {"warmup": schedule.step_size_iterations, "draws": draws * thin, "thin": thin}
        attrs: dict[str, Any] = {}
        if not spec.model.shipped and spec.model.spatial and len(spec.sites) > 1:
            follows = follows_correlation(spec, run, tuning)
            attrs["correlation_check"] = "passed" if follows else "failed"
        outputs = run(tuning.data, tuning.chains(seed, **settings, without=working(spec)))
    attrs |= {
        "seed": int(seed),
        "thin": int(thin),
        "engine": run.executable.engine,
        "seconds": round(time.perf_counter() - started, 1),
        "cmdstan_version": run.executable.cmdstan_version,
        "stan_code": run.executable.path.with_name("model.stan").read_text("utf-8"),
    }
    result = assemble(spec, [output.draws for output in outputs], attrs)
    del outputs
    if out is not None:
        _save_or_rescue(result, Path(out))
    if result.correlation_doubt:
        warn(result.correlation_doubt)
    if not result.verdict.trusted:
        warn("The fit has not converged. Its verdict says what cannot be trusted.")
    return result


def _few_sites(spec: Specification) -> str:
    """Advice for a survey too small to teach the model its deep stages, or nothing."""
    sites = spec.sites
    plain = spec.prior.name in PRIORS and spec.model.shipped and spec.model.spatial
    if not plain or len(sites) > FEW_SITES or spec.cores.simulated().all():
        return ""
    greenland = sites["lat"].between(59, 84) & ((sites["lon"] + 180) % 360 - 180).between(-74, -11)
    for region, inside in {"greenland": greenland, "antarctica": sites["lat"] < -60}.items():
        if inside.all():
            return (
                f"A survey of {len(sites)} site{'s' * (len(sites) > 1)} says little of other "
                f"depths and places. In dry snow, --model layered_svsd --prior {region} adds "
                "what the built-in fit of that ice sheet learnt."
            )
    return ""


@contextmanager
def warmed_up(
    spec: Specification, schedule: Schedule, options: SamplerOptions, sampling: bool = True
) -> Iterator[tuple[warmup.Runner, warmup.Tuning, float]]:
    """Compile and warm up. Yields a runner, the tuning, and the clock's reading after the compile.
    One progress bar covers the warm-up, and the caller's `sampling` if there is to be any."""
    executable = compile_model(spec.model.stan_file, options.engine)
    started = time.perf_counter()
    after = schedule.step_size_iterations + schedule.iterations if sampling else 0
    total = options.chains * (schedule.pilot_iterations + after)
    with (
        tempfile.TemporaryDirectory(prefix="snowstan-") as folder,
        progress_bar(total, "warming up", options.progress) as bar,
    ):
        run = warmup.Runner(executable, Path(folder), options.jobs, bar.update)
        tuning = warmup.warm_up(spec, run, options.chains, options.fixed_seed, schedule, REQUIRED)
        bar.set_description("sampling", refresh=False)
        yield run, tuning, started


def tuned(
    spec: Specification,
    schedule: Schedule,
    chains: int,
    seed: int,
    engine: str = "auto",
    jobs: int | None = None,
    progress: bool = True,
    sampling: bool = True,
) -> AbstractContextManager[tuple[warmup.Runner, warmup.Tuning, float]]:
    """`warmed_up`, with its released name and arguments."""
    options = SamplerOptions(chains, seed=seed, engine=engine, jobs=jobs, progress=progress)
    return warmed_up(spec, schedule, options, sampling)


def assemble(spec: Specification, chains: list[dict], attrs: dict) -> Fit:
    """A `Fit` from each chain's Stan variables."""
    versions = {
        f"{name}_version": metadata.version(name) for name in ("numpy", "scipy", "cmdstanpy")
    }
    named = {"model": spec.model.name, "prior": spec.prior.name, "snowstan_version": __version__}
    recorded = {"neighbours": spec.model.neighbours or 0}
    return Fit(spec, *label(spec, chains), named | recorded | versions | attrs)


def _save_or_rescue(result: Fit, out: Path) -> None:
    try:
        result.save(out)
    except (SnowstanError, OSError, KeyboardInterrupt) as error:
        name = f"{out.stem}-{secrets.token_hex(4)}.nc"
        for folder in (cache_dir() / "rescued", Path(tempfile.gettempdir()), Path.home()):
            try:
                result.save(folder / name)
            except (SnowstanError, OSError):
                continue
            if isinstance(error, KeyboardInterrupt):
                warn(f"The finished fit was saved as {folder / name}.")
                raise
            raise SnowstanError(f"{error} The fit was saved as {folder / name}.") from error
        raise
