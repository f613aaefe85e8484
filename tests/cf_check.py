"""Checks that any map file must pass. They need no network."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyproj
import rasterio
import xarray as xr


def cf_problems(path):
    """What the IOOS compliance checker finds against the CF version that the file claims."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from compliance_checker.runner import CheckSuite, ComplianceChecker

        with xr.open_dataset(path) as dataset:
            suite = "cf:" + dataset.attrs["Conventions"].removeprefix("CF-")
        CheckSuite.load_all_available_checkers()
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "report.json"
            _, crashed = ComplianceChecker.run_checker(
                str(path), [suite], 0, "strict", output_filename=str(out), output_format="json"
            )
            report = json.loads(out.read_text())[suite]
    assert not crashed, "the CF checker did not finish"
    assert report["possible_points"] > 0
    return [message for result in report["all_priorities"] for message in result["msgs"]]


def check_map_file(path, epsg):
    """Assert that a file meets CF, and that pyproj and GDAL place its grids where it says."""
    assert cf_problems(path) == []
    with xr.open_dataset(path) as dataset:
        names = [name for name, v in dataset.data_vars.items() if {"y", "x"} <= set(v.dims)]
        assert names, "the file maps nothing"
        (mapping,) = {dataset[name].attrs["grid_mapping"] for name in names}
        attrs = dataset[mapping].attrs
        x, y = np.meshgrid(dataset["x"], dataset["y"])
        lat, lon = dataset["lat"].values, dataset["lon"].values
        plane = dataset[names[0]].values.reshape(-1, *x.shape)[0]
    assert pyproj.CRS.from_cf(attrs).to_epsg() == epsg
    assert attrs["latitude_of_projection_origin"] == {3031: -90, 3413: 90}[epsg]
    # Some viewers ignore the WKT, so the CF parameters alone must give the same plane.
    bare = pyproj.CRS.from_cf({key: value for key, value in attrs.items() if key != "crs_wkt"})
    projected = pyproj.Transformer.from_crs(4326, bare, always_xy=True).transform(lon, lat)
    np.testing.assert_allclose(projected, [x, y], atol=1)
    with rasterio.open(f'NETCDF:"{path}":{names[0]}') as raster:
        assert raster.crs.to_epsg() == epsg
        rows, columns = rasterio.transform.rowcol(raster.transform, x.ravel(), y.ravel())
        np.testing.assert_array_equal(raster.read(1)[rows, columns], plane.ravel())
