"""Time `snowstan map` and `snowstan predict` on a saved fit, each case at a few sizes.

Every run is a process of its own, so its time includes start-up and its peak memory is its own.
The largest prediction can be set beside an earlier release's, and beside that of a second fit.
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

SOURCE = Path(snowstan.__file__).parents[1]
MAP_POINTS, SITES = (2_500, 20_000, 100_000), (2_000, 10_000)


def measure(arguments: list[str], log: Path, source: Path) -> tuple[float, float, float]:
    """A command's wall time and CPU time in s, and its peak memory in MB."""
    errors = [(os.POSIX_SPAWN_OPEN, 2, str(log), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)]
    # -P keeps a checkout in the working folder from standing in for `source`.
    command, start = [sys.executable, "-P", "-m", "snowstan", *arguments], time.perf_counter()
    environment = os.environ | {"PYTHONPATH": str(source)}
    process = os.posix_spawn(sys.executable, command, environment, file_actions=errors)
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


def run(case: str, command: str, fit: str, size: int, source: Path = SOURCE) -> float:
    """Print one row of the table, and return its wall time."""
    with tempfile.TemporaryDirectory() as name:
        folder, options = Path(name), ["--points", str(size)]
        if command == "predict":
            line(snowstan.load(fit).cores.table, size).to_csv(folder / "line.csv", index=False)
            options = ["--at", str(folder / "line.csv"), "--depths", "0:100:0.5"]
        arguments = [command, fit, *options, "--out", str(folder / "out")]
        wall, cpu, peak = measure(arguments, folder / "log", source)
    print(f"| {case} | {size:,} | {wall:.1f} | {cpu:.1f} | {peak:.0f} |", flush=True)
    return wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", metavar="FIT.nc")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every size")
    parser.add_argument("--old", type=Path, metavar="DIR", help="an earlier release's source")
    parser.add_argument("--many", metavar="FIT.nc", help="a second fit, of many sites")
    parser.add_argument("--line-only", action="store_true", help="only the largest prediction")
    args = parser.parse_args()
    if args.old and not (args.old / "snowstan" / "__init__.py").is_file():
        parser.error(f"{args.old} has no snowstan package. Fill it with `git archive`.")
    for path in filter(None, [args.fit, args.many]):
        print(repr(snowstan.load(path)))
    print("\n| Case | Size | Wall (s) | CPU (s) | Peak (MB) |\n|---|---|---|---|---|")
    cases = [*(("map", n) for n in MAP_POINTS), *(("predict", n) for n in SITES)]
    for command, full in cases[-1:] if args.line_only else cases:
        size = max(4, round(args.scale * full))
        wall = run(command, command, args.fit, size)
    ratios = []
    if args.old:
        old = run("predict, earlier release", "predict", args.fit, size, args.old.resolve())
        ratios.append(f"The earlier release takes {old / wall:.2f} times as long.")
    if args.many:
        many = run("predict, second fit", "predict", args.many, size)
        ratios.append(f"The second fit takes {many / wall:.2f} times as long.")
    print("", *ratios, sep="\n")


if __name__ == "__main__":
    main()
