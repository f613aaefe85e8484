"""Time `snowstan radar` on simulated lines, beside `snowstan predict` at the same sites.

The dense line has a trace every 2 m and a smooth climate, so that close traces share a curve. The
scattered picks share none, which is the slowest case. Every run is a process of its own.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark_prediction import SOURCE, measure

_TRACE_KM, _KM_A_DEGREE = 0.002, 111.2


def picks(count: int, scattered: bool) -> pd.DataFrame:
    """In central Greenland, on a reflector some 30 m down. A long line goes to and fro."""
    rng, km = np.random.default_rng(0), _TRACE_KM * np.arange(count)
    north, east = np.abs((km + 400) % 800 - 400) / 400, km / 2000
    if scattered:
        north, east = rng.uniform(size=(2, count))
    return pd.DataFrame(
        {
            "trace": np.arange(count),
            "lat": (71.5 + 400 / _KM_A_DEGREE * north).round(7),
            "lon": (-41 + 4 * east).round(7),
            "temperature_c": (-28 - 3 * north).round(3),
            "smb_m_we": (0.28 - 0.1 * north).round(5),
            "twt_ns": (330 - 110 * north + 10 * np.sin(km) + rng.normal(0, 2, count)).round(2),
            "twt_sd_ns": 2,
            "age_yr": 62,
            "age_sd_yr": 2,
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", default="builtin:greenland")
    parser.add_argument("--picks", type=int, default=100_000, help="and then ten times as many")
    parser.add_argument("--scattered", action="store_true", help="in place of the dense line")
    parser.add_argument("--no-larger", action="store_true", help="leave out the tenfold run")
    args = parser.parse_args()
    cases = [("predict", args.picks), ("radar", args.picks), ("radar", 10 * args.picks)]
    print("command      picks  wall (s)  CPU (s)  peak (MB)")
    with tempfile.TemporaryDirectory() as folder:
        table, out, log = (Path(folder, name) for name in ("picks.csv", "out.csv", "log"))
        for command, count in cases[: 2 if args.no_larger else 3]:
            picks(count, args.scattered).to_csv(table, index=False)
            where = ["--picks"] if command == "radar" else ["--depths", "10:100:10", "--at"]
            words = [command, args.fit, *where, str(table), "--out", str(out)]
            wall, cpu, peak = measure(words, log, SOURCE)
            print(f"{command:8} {count:9,} {wall:9.1f} {cpu:8.1f} {peak:10.0f}", flush=True)


if __name__ == "__main__":
    main()
