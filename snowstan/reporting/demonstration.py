"""The whole job, on the embedded simulated survey."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snowstan.base.csv_output import write_csv
from snowstan.base.errors import InputError
from snowstan.base.files import check_writable
from snowstan.base.resources import example_path
from snowstan.climate import climate_from_cores
from snowstan.drilling.planning import drill
from snowstan.fits import fitting
from snowstan.fits.result import Fit, load
from snowstan.fits.summary import as_text
from snowstan.plots.drilling import save_plan_figure
from snowstan.prediction.mapping.maps import make_map, save_map
from snowstan.prediction.tables import write_predictions
from snowstan.prediction.warnings import simulated_note
from snowstan.readers import read_cores
from snowstan.readers.cores import Cores
from snowstan.reporting.page import report

FILES = {
    "fit.nc": "the fit",
    "sites.csv": "three sites between the cores",
    "predictions.csv": "density at those sites, from 0 to 100 m",
    "derived.csv": "their air content, age, radar time and horizons",
    "map.nc": "the map",
    "report.html": "the report: open it in a browser",
    "plan.csv": "where, and how deep, to drill five more cores",
    "plan.kml": "those sites as waypoints",
    "plan.png": "what they would teach",
}
_PLAN_CELLS = 400
_SITES = {
    "site": ["simulated-A", "simulated-B", "simulated-C"],
    "lat": [-80.0, -83.0, -86.0],
    "lon": [-112.0, -120.0, -125.0],
}


def demo(
    out: str | os.PathLike[str],
    *,
    show: Callable[[str], object] = print,
    progress: bool = True,
    **sampler: Any,
) -> Fit:
    """Fit the embedded simulated survey, then predict, map, report and plan into the folder `out`.

    Parameters
    ----------
    out : path
        The folder. It may hold an earlier demo, whose files are replaced.
    show : callable, optional
        Takes the fit's summary, the list of files, and at the end the plan.
    progress : bool, optional
        Whether to show progress bars.
    **sampler
        Options of `snowstan.fit`, such as `chains`, `draws` and `seed`.

    Returns
    -------
    Fit
        The fit, which is also saved as fit.nc.

    Raises
    ------
    InputError
        If the folder holds other files with the names that the demo writes.
    """
    out = Path(out)
    cores = read_cores(example_path() / "measurements.csv", cores=example_path() / "cores.csv")
    _check_folder(out, cores)
    fit = fitting.fit(cores, progress=progress, out=out / "fit.nc", **sampler)
    show(f"{simulated_note(fit)}\n\n{as_text(fit)}")

    climate = climate_from_cores(cores)
    sites = pd.DataFrame(_SITES)
    sites = sites.join(climate.at(sites["lat"], sites["lon"]).round(3))
    write_csv(sites, out / "sites.csv")
    table, derived = out / "predictions.csv", out / "derived.csv"
    write_predictions(fit, sites, np.arange(201) / 2, table, derived=derived, progress=progress)
    mapped = make_map(fit, climate=climate, progress=progress)
    save_map(mapped, out / "map.nc")
    report(fit, out / "report.html", mapped=mapped, progress=progress)
    plan = drill(fit, 5, climate=climate, points=_PLAN_CELLS, progress=progress)
    plan.save(out / "plan.csv")
    plan.save_waypoints(out / "plan.kml")
    save_plan_figure(plan, out / "plan.png")

    width = len(str(out / max(FILES, key=len)))
    show("".join(f"\n{out / name!s:{width}}  {what}" for name, what in FILES.items()))
    show(f"\n{plan}")
    return fit


def _check_folder(out: Path, cores: Cores) -> None:
    """A demo may replace an earlier demo, but nothing of the user's that has the same name."""
    check_writable(out, folder=True)
    for name in FILES:
        check_writable(out / name)
    present = [name for name in FILES if (out / name).exists()]
    if present and not _is_fit_of(out / "fit.nc", cores):
        raise InputError(
            f"{out} holds {', '.join(present)}, which the demo would replace. Name another folder."
        )


def _is_fit_of(path: Path, cores: Cores) -> bool:
    try:
        fitted = load(path).cores
    except InputError:
        return False
    return np.array_equal(fitted.measurements["density_kg_m3"], cores.measurements["density_kg_m3"])
