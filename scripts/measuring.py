"""What the sampler's benchmarks share: gradient times, and whole fits in a process of their own."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import snowstan
from snowstan.sampler.chains import Chain, run_chains, write_data


def stan_gradient_timer(executable, data, folder, init=None, tree_depth=None):
    """A function that times about `seconds` of NUTS, and returns the seconds for each gradient.

    The step is so small that every tree is full. CmdStan's own clock leaves out reading the data,
    and the sampler's bookkeeping counts against Stan. So does writing a draw for each tree: to
    compare sizes, give them one `tree_depth`.
    """
    folder = Path(tempfile.mkdtemp(dir=folder))
    write_data(folder / "data.json", data)
    last = 0.01

    def timer(seconds=1.5):
        nonlocal last
        depth = tree_depth or (7 if last < 0.01 else 5)
        draws = max(1, round(seconds / last / 2**depth))
        chain = Chain(1, 1, draws, init=init, adapt="none", step_size=1e-7, max_depth=depth)
        (output,) = run_chains(executable, folder / "data.json", [chain], folder)
        clock = next(line for line in output.csv.read_text().splitlines() if "(Sampling)" in line)
        last = float(clock.split()[1]) / (output.draws["n_leapfrog__"] + 1).sum()
        return last

    timer(0.3)
    return timer


def environment_for(source):
    """That in which Python imports a checkout of another release, and gives it our CmdStan."""
    # An earlier release may not know the source that ours came from.
    kept = {name: value for name, value in os.environ.items() if name != "SNOWSTAN_CMDSTAN_SOURCE"}
    return kept | {"PYTHONPATH": os.path.abspath(source), "CMDSTAN": str(snowstan.setup())}


def run_command(*words, env=None):
    """Run a snowstan command. Returns its seconds, and the peak MB of it and its chains."""
    started, peak = time.perf_counter(), 0
    command = [sys.executable, "-P", "-m", "snowstan", *map(os.fspath, words)]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, env=env) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):  # a chain may end while it is measured
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    return time.perf_counter() - started, peak / 1e6


def fit_folder(folder, out, *options, env=None):
    """`snowstan fit` on a folder's two tables. Returns its seconds and MB."""
    tables = [folder / "measurements.csv", "--cores", folder / "cores.csv"]
    return run_command("fit", *tables, "--seed", "1", "--quiet", "--out", out, *options, env=env)
