"""A map as a GeoTIFF, with a named band for each of its layers."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from pyproj import CRS

from snowstan.base.errors import InputError
from snowstan.physics.polar import GRID_MAPPING

_MOST_BANDS = 65_535


def geotiff_bytes(mapped: xr.Dataset) -> bytes:
    """The file's content. The map's attributes and its totals become the file's tags."""
    from rasterio import Affine, MemoryFile  # which a NetCDF map need not wait for

    x, y = (np.sort(mapped[axis].to_numpy()) for axis in "xy")
    steps = np.r_[np.diff(x), np.diff(y)]
    if not steps.size or not np.allclose(steps, steps[0]):
        raise InputError("A GeoTIFF needs evenly spaced, square cells. Save this map as .nc.")
    bands, side = dict(_bands(mapped.sortby("x").sortby("y", ascending=False))), steps[0]
    if len(bands) > _MOST_BANDS:
        raise InputError(f"A GeoTIFF cannot hold {len(bands):,} bands. Save this map as .nc.")
    totals = {
        str(name): f"{float(total):.7g}"
        for name, total in mapped.data_vars.items()
        if not total.ndim and name != GRID_MAPPING
    }
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=len(x),
            height=len(y),
            count=len(bands),
            dtype="float32",
            crs=CRS.from_cf(mapped[GRID_MAPPING].attrs).to_wkt(),
            transform=Affine(side, 0, x[0] - side / 2, 0, -side, y[-1] + side / 2),
            nodata=np.nan,
            interleave="band",
            compress="deflate",
            predictor=3,
            BIGTIFF="IF_SAFER",
        ) as file:
            file.update_tags(
                **{k: v for k, v in mapped.attrs.items() if k != "Conventions"}, **totals
            )
            for number, (name, band) in enumerate(bands.items(), 1):
                file.write(band.transpose("y", "x").to_numpy().astype(np.float32), number)
                file.set_band_description(number, name)
                file.set_band_unit(
                    number, band.attrs.get("stage_units", band.attrs.get("units", ""))
                )
                file.update_tags(
                    number,
                    **{k: band.attrs[k] for k in ("long_name", "comment") if k in band.attrs},
                )
        return memory.read()


def _bands(mapped: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Each variable by its name, which gains `_10m` for a depth, or `_stage_2` and the like."""
    for name, variable in mapped.data_vars.items():
        if not {"x", "y"} <= set(variable.dims):
            continue
        if variable.ndim == 2:
            yield str(name), variable
            continue
        (dim,) = set(variable.dims) - {"x", "y"}
        for at in variable[dim].to_numpy():
            ending = f"{at:.10g}m" if dim == "depth" else f"{dim}_{at}"
            yield f"{name}_{ending}", variable.sel({dim: at})
