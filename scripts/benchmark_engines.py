"""Both engines, the paper typed literally into Stan, and NumPyro, on the embedded simulated survey.

    python scripts/benchmark_engines.py

It needs the `benchmark` extra and Linux. Run it with nothing else running. It reports the time for
a gradient; ESS a second, warm-up included, with one core for each contender; and whole default
fits of three simulated surveys, with how often their intervals cover the truth. `--old` sets an
earlier release's default fits beside those. A minimum ESS changes by a third from one seed of the
sampler to the next, so each survey is fitted several times.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import environment_for, fit_folder, stan_gradient_timer

import snowstan
from snowstan.fits.diagnostics import rhat_and_ess
from snowstan.fits.fitting import tuned
from snowstan.model.specification import specify
from snowstan.sampler.chains import Chain, write_data
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.schedule import DRAWS, THIN, Schedule
from snowstan.toolchain.compile import compile_model

LITERAL = Path(__file__).with_name("peers") / "literal.stan"
SCHEDULE = Schedule(DRAWS * THIN, brief=True)


def embedded():
    folder = snowstan.example_path()
    return snowstan.read_cores(folder / "measurements.csv", folder / "cores.csv")


def literal_init(data):
    rng, n = np.random.default_rng(0), data["n_sites"]
    return {
        "gamma": data["gamma_mean"],
        "V": np.diag(data["V_scale"]) / (data["V_dof"] - 13),
        "theta_unit": rng.normal(0, 0.3, (n, 12)),
        "beta_unit": rng.normal(0, 0.3, (n, data["n_basis"])),
        "beta_variance": np.full(data["n_basis"], 0.01),
        "nu": 6.0,
        "log_tau2": np.full(data["n_cores"], -8.0),
        "campaign_log_tau2": np.full(data["n_campaigns"], -8.0),
        "eta": np.zeros(data["n_weighted"]),
    }


def literal_timer(folder):
    data = snowstan.stan_data(embedded())
    return stan_gradient_timer(compile_model(LITERAL), data, folder, literal_init(data))


def numpyro_setup():
    """Our warm-up's result in JAX's terms, after checking that both have the same density."""
    import jax
    from peers.numpyro_svsd import build

    spec = specify(embedded())
    with tuned(spec, SCHEDULE, 4, 1, jobs=1, progress=False) as (run, tuning, _):
        settings = {"adapt": "none", "step_size": 1e-30, "max_depth": 1, "gradients": True}
        points = run(tuning.data, [Chain(1, 1, 1, init=init, **settings) for init in tuning.inits])
    data, size = tuning.data, LatentLayout(spec).size
    L, index, weights = np.eye(size), data["block_index"] - 1, data["block_weights"]
    for rows, width in zip(data["block_size"], data["block_width"], strict=True):
        L[index[:rows]] = weights[: rows * width].reshape(rows, width) @ L[index[:width]]
        index, weights = index[width:], weights[rows * width :]

    def to_latent(z):
        return jax.numpy.concatenate([data["block_centre"] + z[:size] @ L.T, z[size:]])

    potential, reported = build(data)
    starts = [point.unconstrained[0] for point in points]
    offsets = [
        p.draws["lp__"][0] + jax.jit(potential)(to_latent(z))
        for p, z in zip(points, starts, strict=True)
    ]
    if np.ptp(offsets) > 0.05:
        raise SystemExit(f"NumPyro's density differs from Stan's: {offsets}")
    return potential, reported, to_latent, starts, tuning


def gradient_times(folder, rounds, engines):
    import jax

    potential, _, to_latent, starts, tuning = numpyro_setup()
    # NumPyro is timed with neither the preconditioner nor NUTS, which is in its favour.
    gradient, point = jax.jit(jax.value_and_grad(potential)), to_latent(starts[0])
    jax.block_until_ready(gradient(point))

    def numpyro_timer():
        started = time.perf_counter()
        for _ in range(500):
            jax.block_until_ready(gradient(point))
        return (time.perf_counter() - started) / 500

    timers = {
        engine: stan_gradient_timer(
            compile_model(snowstan.stan_file(), engine), tuning.data, folder, tuning.inits[0]
        )
        for engine in engines
    }
    timers["literal"] = literal_timer(folder)
    timers["numpyro"] = numpyro_timer
    return pd.DataFrame(
        [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    ).median()


def efficiency(name, seconds, draws, rhat, ess):
    return (
        f"{name:8} {seconds:4.0f} s, {draws:5} draws: ESS/s minimum {np.min(ess) / seconds:.2f}, "
        f"median {np.median(ess) / seconds:.2f}; worst R-hat {np.max(rhat):.3f}"
        + ("" if np.max(rhat) <= 1.05 else " (not converged)")
    )


def sample_engine(engine, seconds, gradient):
    # As many of the default draws as the time allows, at 31 gradients an iteration.
    iterations = seconds / gradient / 4 / 31 - SCHEDULE.step_size_iterations
    iterations -= SCHEDULE.pilot_iterations
    draws = int(np.clip(iterations / 2, 50, 1000))
    options = {"draws": draws, "thin": THIN, "seed": 1, "jobs": 1, "progress": False}
    fit = snowstan.fit(embedded(), engine=engine, **options)
    rows = fit.diagnostics
    return efficiency(engine, fit.attrs["seconds"], 4 * draws, rows["r_hat"], rows["ess_bulk"])


def sample_literal(seconds):
    data = snowstan.stan_data(embedded())
    with tempfile.TemporaryDirectory() as folder:
        write_data(Path(folder, "data.json"), data)
        write_data(Path(folder, "init.json"), literal_init(data))
        words = "random seed=1 init=init.json data file=data.json output refresh=1 sample"
        try:
            command = [compile_model(LITERAL).path, *words.split()]
            subprocess.run(command, cwd=folder, capture_output=True, timeout=seconds, check=True)
        except subprocess.TimeoutExpired as stopped:
            done = stopped.stdout.count(b"Iteration:") - 1
            return f"literal  {seconds:4.0f} s: {done} of 2,000 iterations (not converged)"
    return "literal  finished one chain within the time"


def sample_numpyro(seconds):
    """NumPyro's NUTS is given our warm-up, whose time it is charged, and our settings."""
    import jax
    from numpyro.infer import NUTS

    started = time.perf_counter()
    potential, reported, to_latent, starts, tuning = numpyro_setup()
    nuts = NUTS(
        potential_fn=lambda z: potential(to_latent(z)),
        step_size=tuning.step_size,
        inverse_mass_matrix=jax.numpy.asarray(tuning.inv_metric),
        adapt_mass_matrix=False,
        max_tree_depth=tuning.max_depth,
    )
    burn = SCHEDULE.step_size_iterations
    states = [
        nuts.init(jax.random.PRNGKey(i), burn, jax.numpy.asarray(z), (), {})
        for i, z in enumerate(starts)
    ]
    step, draws = jax.jit(lambda state: nuts.sample(state, (), {})), []
    while time.perf_counter() - started < seconds or len(draws) < burn + 4:
        states = [step(state) for state in states]
        draws.append([np.asarray(to_latent(state.z)) for state in states])
    elapsed, kept = time.perf_counter() - started, reported(np.swapaxes(draws[burn:], 0, 1))
    return efficiency("numpyro", elapsed, 4 * kept.shape[1], *rhat_and_ess(kept))


def on_one_core(cores):
    os.sched_setaffinity(0, {cores.get()})


def compile_all(engines, old):
    for engine in engines:
        compile_model(snowstan.stan_file(), engine)
    compile_model(LITERAL)
    if old:
        code = "import snowstan; snowstan.stan_model()"
        subprocess.run([sys.executable, "-P", "-c", code], env=environment_for(old), check=True)


def default_fit(here, seed, literal, old):
    """One survey's fit at one seed of the sampler, and a row of figures with the old release's."""
    # A machine's speed wanders, so the unit is timed on both sides of each fit.
    before = literal(3)
    seconds, megabytes = fit_folder(here, here / "fit.nc", "--seed", str(seed))
    gradient = (before + literal(3)) / 2
    fit = snowstan.load(here / "fit.nc")
    verdict = fit.verdict
    row = {"seconds": seconds, "literal_ms": 1000 * gradient, "gradients": seconds / gradient}
    row |= {"thin": fit.attrs["thin"], "MB": megabytes, "divergences": verdict.divergences}
    row |= {"r_hat": verdict.max_rhat, "min_ess": verdict.min_ess, "median_ess": verdict.median_ess}
    if old:
        words = here, here / "old.nc", "--seed", str(seed)
        row["old_seconds"] = fit_folder(*words, env=environment_for(old))[0]
        verdict = snowstan.load(here / "old.nc").verdict
        row |= {"old_min_ess": verdict.min_ess, "old_median_ess": verdict.median_ess}
    return fit, row


def default_fits(folder, literal, seeds, repeats, old):
    covered = []
    for seed in seeds:
        survey, here, rows = snowstan.simulate(seed), Path(folder, f"seed{seed}"), {}
        survey.save(here)
        for repeat in range(1, repeats + 1):
            fit, rows[repeat] = default_fit(here, repeat, literal, old)
        table = pd.DataFrame(rows).T
        table.loc["mean"] = mean = table.mean()
        print(f"Survey {seed}, by the sampler's seed:\n{table.round(3).to_string()}")
        for release, prefix in {"now": "", "earlier": "old_"}.items():
            if f"{prefix}seconds" in mean:
                low, median = mean[[f"{prefix}min_ess", f"{prefix}median_ess"]]
                seconds = mean[f"{prefix}seconds"]
                rates = f"minimum {low / seconds:.1f}, median {median / seconds:.0f}"
                print(f"ESS a second, {release}: {rates}", flush=True)
        truth, shares = survey.truth.set_index("core").loc[fit.spec.sites["site"]], {}
        for name in ("surface_density", "k", "critical_density"):
            low, high = np.quantile(fit.draws(name), [0.05, 0.95], axis=0)
            true = truth.filter(regex=rf"^{name}\d?$").to_numpy().reshape(low.shape)
            shares[name] = np.mean((low <= true) & (true <= high))
        covered.append(shares)
    print(
        "Coverage of the truth by 90% intervals:", pd.DataFrame(covered).mean().round(3).to_dict()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-minutes", type=float, default=10)
    parser.add_argument("--engine-minutes", type=float, default=4)
    parser.add_argument("--rounds", type=int, default=5, help="of timing each gradient in turn")
    parser.add_argument("--gradients-only", action="store_true")
    parser.add_argument("--short", action="store_true", help="no pure or literal Stan samples")
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2, 3], help="of default fits")
    parser.add_argument("--repeats", type=int, default=3, help="seeds of the sampler for each")
    parser.add_argument("--old", type=Path, metavar="DIR", help="an earlier release's source")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a folder for the default fits")
    parser.add_argument("--compile-only", action="store_true", help="which needs no idle machine")
    args = parser.parse_args()
    engines = ["kernel"] if args.short else ["kernel", "stan"]
    compile_all(engines, args.old)
    if args.compile_only:
        return
    context = multiprocessing.get_context("spawn")
    free, cores = context.Queue(), sorted(os.sched_getaffinity(0))[:2]
    for core in cores:
        free.put(core)
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(len(cores), context, on_one_core, (free,)) as pool,
    ):
        gradient = pool.submit(gradient_times, folder, args.rounds, engines).result()
        for name, seconds in gradient.items():
            print(
                f"{name:8} {1000 * seconds:6.3f} ms a gradient: "
                f"{seconds / gradient['kernel']:5.1f} x the kernel's, "
                f"{gradient['literal'] / seconds:5.1f} times quicker than literal",
                flush=True,
            )
        if args.gradients_only:
            return
        default_fits(args.keep or folder, literal_timer(folder), args.seeds, args.repeats, args.old)
        peers = [sample_numpyro] if args.short else [sample_literal, sample_numpyro]
        runs = [pool.submit(run, 60 * args.peer_minutes) for run in peers]
        runs += [
            pool.submit(sample_engine, e, 60 * args.engine_minutes, gradient[e])
            for e in reversed(engines)
        ]
        for run in runs:
            print(run.result(), flush=True)


if __name__ == "__main__":
    main()
