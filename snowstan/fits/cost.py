"""About how long a fit will take, and how much room it needs.

The numbers are those of scripts/benchmark_many_sites.py and benchmark_scaling.py, on one core of a
server with AVX2. Another machine may be off by a factor of two.
"""

import os
import shutil
import tempfile
from dataclasses import dataclass

import numpy as np

from snowstan.base.errors import warn
from snowstan.base.processes import available_cores, say
from snowstan.model.specification import Specification
from snowstan.sampler.schedule import Schedule

LONG_S = 240
"""A fit that is expected to take longer says so first."""
_STEPS = 32  # gradients in an iteration
_DEEPER_FROM = 2000  # sites, about where shorter steps double that after the pilots
_PURE_STAN = 12  # times slower than the kernel


@dataclass(frozen=True)
class Cost:
    """Wall time, and the peak bytes in memory and in the temporary folder."""

    seconds: float
    memory: float
    disk: float


def estimate(
    spec: Specification, schedule: Schedule, chains: int, draws: int, jobs: int | None, engine: str
) -> Cost:
    """Of a fit whose chains each keep so many `draws`."""
    n, width = len(spec.sites), spec.n_site_values
    own = int(spec.model.errors.own_sizes(spec).sum())
    latent, processes = n * width + own, 1 + len(spec.fields)
    if spec.model.neighbours:
        m = min(spec.model.neighbours, n - 1)
        spatial, curvature = n * (m + 1) ** 2 * (2e-9 + 3e-11 * m), 0.0
    else:
        spatial, curvature = n**2 * (5e-9 + 4e-11 * n), latent**3 * 1.5e-10
    per_row = 2e-8 if own else 9e-9
    gradient = per_row * len(spec.cores.measurements) + 2.3e-7 * latent + processes * spatial
    beyond_cache = float(np.interp(n, (500, 1000), (1, 1.35)))
    gradient *= _PURE_STAN if engine == "stan" else beyond_cache

    iterations = (schedule.step_size_iterations + schedule.iterations) * (1 + (n > _DEEPER_FROM))
    iterations += schedule.pilot_iterations
    kept = n * (width + 19) + own + 2 * len(spec.core_site)  # values in a draw
    written = draws * (kept + latent)
    at_once = min(chains, jobs or available_cores())
    rounds = -(-chains // min(at_once, available_cores()))
    seconds = rounds * (iterations * _STEPS * gradient + 6e-7 * written) + curvature
    seconds += 1.5e-7 * chains * written + 0.07 * n
    memory = 2.5e8 + 16 * chains * draws * kept + at_once * 1e4 * latent
    memory += 0 if spec.model.neighbours else 9 * latent**2
    return Cost(seconds, memory, 13 * chains * (written + 1100 * latent))


def announce(cost: Cost, spec: Specification, may_go_on: bool = False) -> None:
    """Say what a long fit will take, and warn if the machine seems too small for it."""
    if cost.seconds > LONG_S:
        minutes, count = cost.seconds / 60, spec.model.neighbours
        time = f"{minutes:.0f} minutes" if minutes < 90 else f"{minutes / 60:.1f} hours"
        process = f" with {count} neighbours each" if count else ""
        say(
            f"Fitting {len(spec.sites):,} sites{process} will take about {time} and "
            f"{cost.memory / 1e9:.1f} GB of memory."
            + " It will run on if it has not converged by then, unless --thin is given."
            * may_go_on
        )
    folder = tempfile.gettempdir()
    fewer = "Give fewer --draws, with a larger --thin"
    if hasattr(os, "sysconf") and cost.memory > (
        memory := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    ):
        warn(f"This fit may run out of the machine's {memory / 1e9:.1f} GB of memory. {fewer}.")
    if cost.seconds > LONG_S and cost.disk > (free := shutil.disk_usage(folder).free):
        warn(
            f"This fit writes about {cost.disk / 1e9:.1f} GB to {folder}, which has "
            f"{free / 1e9:.1f} GB free. {fewer}, or set TMPDIR to a larger disk."
        )
