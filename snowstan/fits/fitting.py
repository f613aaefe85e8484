"""Fitting a model to cores."""

import os
import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from snowstan import __version__
from snowstan.base.errors import SamplingError, SnowstanError, warn
from snowstan.base.files import cache_dir, check_outputs
from snowstan.base.progress import progress_bar
from snowstan.fits import continuing, cost
from snowstan.fits.labels import REQUIRED, label, working
from snowstan.fits.result import Fit
from snowstan.fits.spatial_check import follows_correlation
from snowstan.model.priors import PRIORS, Prior
from snowstan.model.specification import Specification, specify
from snowstan.model.variants import ModelLike
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.hazards import warn_of_melt
from snowstan.sampler import warmup
from snowstan.sampler.chains import Chain
from snowstan.sampler.options import SamplerOptions
from snowstan.sampler.options import check_counts as check_counts
from snowstan.sampler.schedule import CHAINS, DRAWS, Schedule, thinning_range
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
    """Fit a model to cores, sampling until it has converged, and warn if it has not.

    Parameters
    ----------
    cores : Cores
        From `read_cores`.
    model : str, path or Variant
        A name in `MODELS`, the path of a Stan file, or a `Variant`.
    prior : str or Prior
        "reference", "paper" or a `Prior`. A model with a built-in fit also takes "greenland" or
        "antarctica".
    neighbours : int, optional
        How many nearby sites each is conditioned on, or 0 for the exact Gaussian process. By
        default it is exact up to 150 sites, and has 20 neighbours above.
    chains, draws : int
        How many chains, and the draws kept from each.
    thin : int, optional
        Iterations for each kept draw, which fixes the length of the run. By default the run starts
        short, and doubles until the fit has converged with a minimum ESS of 400. If it stops before
        that, at its limit or because more draws cannot help, `attrs["stopped_because"]` says why.
    seed : int, optional
        The same seed gives the same draws on one machine. By default a new one, which the fit
        records.
    engine : {"auto", "kernel", "stan"}
        The C++ kernel, pure Stan, or "auto" for the kernel where it compiles.
    jobs : int, optional
        Chains to run at once; by default one for each CPU core.
    progress : bool
        Whether to show a progress bar.
    out : path, optional
        Where to save the fit. The path is checked before the fit starts.

    Returns
    -------
    Fit
        Its `verdict` says whether it can be trusted.

    Raises
    ------
    InputError
        If an option is not valid, or `out` cannot be written or is one of the inputs.
    ToolchainError
        If the model has to be compiled, and cannot be.
    SamplingError
        If a chain dies.

    Examples
    --------
    >>> cores = snowstan.simulate(1, sites=10, measurements=1000).cores
    >>> snowstan.fit(cores, seed=1).verdict.status  # doctest: +SKIP
    'converged'
    """
    options = SamplerOptions(chains, draws, thin, seed, engine, jobs, progress)
    return fit_specification(specify(cores, model, prior, neighbours), options, out)


def fit_specification(
    spec: Specification, options: SamplerOptions, out: str | os.PathLike[str] | None = None
) -> Fit:
    """`fit`, for callers that hold a specification and the sampler's options."""
    options = options.seeded()
    if out is not None:
        check_outputs([out], [*spec.cores.files, spec.model.stan_file])
    if not spec.model.curve.melts:
        warn_of_melt(spec.cores)
    if advice := _few_sites(spec):
        warn(advice)
    thin = thinning_range(spec)[0] if options.thin is None else int(options.thin)
    schedule = Schedule(options.draws * thin, spec.prior.sampler_defaults.brief)
    sizes = options.chains, options.draws, options.jobs, options.engine
    cost.announce(cost.estimate(spec, schedule, *sizes), spec, options.thin is None)
    with warmed_up(spec, schedule, options) as (run, tuning, started):
        attrs: dict[str, Any] = {
            "seed": options.fixed_seed,
            "engine": run.executable.engine,
            "cmdstan_version": run.executable.cmdstan_version,
            "stan_code": run.executable.path.with_name("model.stan").read_text("utf-8"),
        }
        if not spec.model.shipped and spec.model.spatial and len(spec.sites) > 1:
            follows = follows_correlation(spec, run, tuning)
            attrs["correlation_check"] = "passed" if follows else "failed"
        settings = {"warmup": schedule.step_size_iterations, "draws": schedule.iterations}
        chains = tuning.chains(options.fixed_seed, **settings, thin=thin, without=working(spec))
        result = _sample(spec, options, run, tuning, chains, attrs)
    result.attrs["seconds"] = round(time.perf_counter() - started, 1)
    if out is not None:
        _save_or_rescue(result, Path(out))
    if result.correlation_doubt:
        warn(result.correlation_doubt)
    if not result.verdict.trusted:
        warn("The fit has not converged. Its verdict says what cannot be trusted.")
    if result.verdict.unexplained_cores:
        warn(f"This fit is not sound: {result.verdict.caveat}. Its verdict says what to do.")
    return result


def _sample(
    spec: Specification,
    options: SamplerOptions,
    run: warmup.Runner,
    tuning: warmup.Tuning,
    chains: list[Chain],
    attrs: dict[str, Any],
) -> Fit:
    """Run the chains, and carry them on while that can help, unless the user fixed their length."""
    sample = continuing.Sample(run(tuning.data, chains), chains[0].thin)
    kept, limit = options.chains * options.draws, thinning_range(spec)[1]

    def so_far() -> Fit:
        return assemble(spec, sample.draws, attrs | {"thin": sample.thin})

    while True:
        result = so_far()
        if options.thin is not None or not (lack := continuing.shortfall(result.convergence)):
            return result
        if reason := continuing.reason_to_stop(result.convergence, kept, sample.thin, limit):
            result.attrs["stopped_because"] = reason
            return result
        del result  # which is as large as the draws
        description = f"carrying on to thin {2 * sample.thin} (limit {limit}), as {lack}"
        try:
            sample = sample.doubled(run, tuning, chains, description, options.progress)
        except (KeyboardInterrupt, SamplingError):
            if path := _rescue(so_far(), "shorter"):
                warn(f"The fit as it stood before the chains were carried on was saved as {path}.")
            raise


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

        def advance(iterations: int) -> None:
            bar.update(iterations)
            if bar.n >= total:
                bar.close()  # since chains that are carried on get a bar of their own

        run = warmup.Runner(executable, Path(folder), options.jobs, advance)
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
        if (path := _rescue(result, out.stem)) is None:
            raise
        if isinstance(error, KeyboardInterrupt):
            warn(f"The finished fit was saved as {path}.")
            raise
        raise SnowstanError(f"{error} The fit was saved as {path}.") from error


def _rescue(result: Fit, stem: str) -> Path | None:
    """Save a fit under a new name, wherever there is room."""
    name = f"{stem}-{secrets.token_hex(4)}.nc"
    for folder in (cache_dir() / "rescued", Path(tempfile.gettempdir()), Path.home()):
        with suppress(SnowstanError, OSError):
            result.save(folder / name)
            return folder / name
    return None
