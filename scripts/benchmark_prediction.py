"""Time `snowstan map` and `snowstan predict` on a saved fit, each case at two sizes.

Every run is a process of its own, so its time includes start-up and its peak memory is its own.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import snowstan
from snowstan.physics.polar import polar_crs, to_lat_lon, to_xy


def measure(arguments: list[str], log: Path) -> tuple[float, float, float]:
    """A command's wall time and CPU time in s, and its peak memory in MB."""
    errors = [(os.POSIX_SPAWN_OPEN, 2, str(log), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)]
    command, start = [sys.executable, "-m", "snowstan", *arguments], time.perf_counter()
    process = os.posix_spawn(sys.executable, command, os.environ, file_actions=errors)
    _, status, usage = os.wait4(process, 0)
    if status:
        sys.exit(f"snowstan {' '.join(arguments)} failed:\n{log.read_text()}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def line(cores: pd.DataFrame, count: int) -> pd.DataFrame:
    """Sites on a straight line between the outermost cores in x, with a climate between theirs."""
    crs = polar_crs(cores["lat"])
    x, y = to_xy(cores["lat"], cores["lon"], crs)
    table = np.column_stack([x, y, cores["temperature_c"], cores["smb_m_we"]])
    x, y, temperature, smb = np.linspace(table[x.argmin()], table[x.argmax()], count).T
    lat, lon = to_lat_lon(x, y, crs)
    return pd.DataFrame({"lat": lat, "lon": lon, "temperature_c": temperature, "smb_m_we": smb})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", metavar="FIT.nc")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every size")
    args = parser.parse_args()
    fit = snowstan.load(args.fit)
    print(f"{fit!r}\n\n| Case | Size | Wall (s) | CPU (s) | Peak (MB) |\n|---|---|---|---|---|")
    cases = {"map": (2_500, 20_000, 100_000), "predict": (2_000, 10_000)}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for command, sizes in cases.items():
            for size in (max(4, round(args.scale * full)) for full in sizes):
                options = ["--points", str(size)]
                if command == "predict":
                    line(fit.cores.table, size).to_csv(folder / "line.csv", index=False)
                    options = ["--at", str(folder / "line.csv"), "--depths", "0:100:0.5"]
                arguments = [command, args.fit, *options, "--out", str(folder / "out")]
                wall, cpu, peak = measure(arguments, folder / "log")
                print(f"| {command} | {size:,} | {wall:.1f} | {cpu:.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
