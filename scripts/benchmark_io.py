"""Time reading a chain's CSV file and writing Stan data, on random numbers."""

import io
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from snowstan.sampler.stan_csv import read_stan_csv
from snowstan.sampler.stan_json import write_data


def main() -> None:
    rng = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        csv, rows = Path(folder, "chain.csv"), io.StringIO()
        np.savetxt(rows, rng.normal(size=(40, 3000)), fmt="%.9g", delimiter=",")
        settings = ["method = sample", "num_samples = 4000", "num_warmup = 0", "thin = 1"]
        names = ",".join(f"x.{i + 1}.{j + 1}" for j in range(50) for i in range(60))
        header = "".join(f"# {setting}\n" for setting in settings)
        csv.write_text(f"{header}{names}\n{rows.getvalue() * 100}")

        start = time.process_time()
        read_stan_csv(csv)
        seconds = time.process_time() - start
        tracemalloc.start()
        read_stan_csv(csv)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"read 4,000 x 3,000 draws (96 MB): {seconds:.2f} s of CPU, {peak:.0f} MB at most")

        data = {"x": rng.normal(size=(1000, 500))}
        start = time.process_time()
        write_data(Path(folder, "data.json"), data)
        print(f"write 500,000 numbers: {time.process_time() - start:.2f} s of CPU")


if __name__ == "__main__":
    main()
