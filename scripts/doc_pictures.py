"""Redraw docs/images/, from the folder in which docs/tutorial.md was followed."""

import argparse
import io
from pathlib import Path

import xarray as xr
from PIL import Image

import snowstan
from snowstan import plots

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    fit, mapped = snowstan.load(folder / "fit.nc"), xr.load_dataset(folder / "map.nc")
    plan = snowstan.drill(snowstan.load("builtin:greenland"), 5, depths=[10, 30, 100], points=300)
    figures = {
        "maps": plots.plot_firn_maps(mapped, fit.cores),
        "cores": plots.plot_each_core(fit, ["sim-02", "sim-17", "sim-01", "sim-07", "sim-09"]),
        "plan": plots.plot_plan(plan),
    }
    for name, figure in figures.items():
        file = io.BytesIO()
        figure.savefig(file, dpi=110)
        # A palette keeps the file small.
        small = Image.open(file).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, kmeans=3)
        small.save(IMAGES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
