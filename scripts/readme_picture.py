"""Redraw docs/images/demo.png, a figure of the demo's report, from a folder of `snowstan demo`."""

import argparse
import io
from pathlib import Path

import xarray as xr
from PIL import Image

import snowstan

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "demo.png"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    cores, mapped = snowstan.load(folder / "fit.nc").cores, xr.load_dataset(folder / "map.nc")
    file = io.BytesIO()
    snowstan.plots.plot_firn_maps(mapped, cores).savefig(file, dpi=110)
    # A palette keeps the file small enough for a README.
    Image.open(file).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, kmeans=3).save(
        PICTURE, optimize=True
    )


if __name__ == "__main__":
    main()
