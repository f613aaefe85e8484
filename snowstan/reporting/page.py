"""Writing the report."""

import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import jinja2
import matplotlib.style
import xarray as xr

from snowstan import __version__
from snowstan.base.errors import InputError, collected_warnings, warn
from snowstan.base.files import atomic_write, check_writable
from snowstan.base.progress import progress_bar
from snowstan.base.remarks import listing
from snowstan.climate import Climate
from snowstan.fits.diagnostics import caution_on_E
from snowstan.fits.result import Fit
from snowstan.fits.summary import approximation, tail_in_words
from snowstan.physics.polar import GRID_MAPPING
from snowstan.plots.curves import averages_sections, check_overlays
from snowstan.plots.misfit import core_misfit
from snowstan.plots.style import MANY, year_text
from snowstan.prediction.at_cores import air_by_year, core_answers, span_of_years
from snowstan.prediction.mapping.maps import make_map
from snowstan.prediction.quantities.firn import HORIZONS
from snowstan.prediction.warnings import provenance, simulated_note
from snowstan.reporting import figures, support, tables
from snowstan.reporting.selection import select

PathLike = str | os.PathLike[str]
_SECTIONS = (
    "Curves",
    "Air content and horizons",
    "Melt",
    "Maps",
    "Cores",
    "Checks",
    "Each core",
    "Parameters",
)
# Enough for panels a few centimetres wide, at under a third of the cost of a default map.
_MAP_CELLS, _MAP_DRAWS = 1200, 300


def report(
    fit: Fit,
    out: PathLike,
    *,
    climate: Climate | None = None,
    mapped: xr.Dataset | PathLike | None = None,
    others: Sequence[Fit] = (),
    progress: bool = True,
) -> Path:
    """Write one HTML page that works offline: a fit's answers, its checks and its parameters.

    It draws only what the survey can support. Maps need five sites that enclose an area, and
    figures of how the parameters vary need fifteen. See docs/report.md.

    Parameters
    ----------
    fit : Fit
        A fit that holds its measurements, which a built-in one does not.
    out : path
        The page to write.
    climate : Climate, optional
        From `read_climate`, for the maps. By default they take the one that `make_map` does.
    mapped : xarray.Dataset or path, optional
        A ready map of this fit, or its file, to draw in place of the default one.
    others : sequence of Fit, optional
        Up to three further fits of the same cores, to draw over the profiles.
    progress : bool, optional
        Whether to show progress bars.

    Returns
    -------
    pathlib.Path
        The page's path.

    Raises
    ------
    InputError
        If `out` is some other kind of file, or the map or a further fit is of other cores.

    Examples
    --------
    >>> import snowstan
    >>> snowstan.report(snowstan.load("fit.nc"), "report.html").name  # doctest: +SKIP
    'report.html'
    """
    others = [others] if isinstance(others, Fit) else list(others)
    if not all(isinstance(each, Fit) for each in (fit, *others)):
        raise InputError("A report is made from fits. Open a saved one with snowstan.load.")
    for each in (fit, *others):
        each.require_measurements("A report")
    if mapped is not None and climate is not None:
        raise InputError("A ready map has its climate already. Give a map or a climate, not both.")
    _check_destination(Path(out))
    check_overlays(fit, others)
    if mapped is None:
        mapped, map_notes = _default_map(fit, climate, progress)
    else:
        mapped = _ready_map(fit, mapped)
        map_notes = _notes_on(mapped, fit)
    if mapped is not None and "year_note" in mapped.attrs:
        map_notes.append(mapped.attrs["year_note"])
    if mapped is not None and not fit.spec.model.spatial:
        map_notes.append(
            "This model has one set of parameters for every site. Its interquartile ranges leave "
            "out how real sites differ, so they are no measure of its error."
        )

    unknown = _why_curves_are_unknown(fit)
    answers = None if unknown else core_answers(fit)
    span = None if unknown else span_of_years(fit)
    change = None if span is None else air_by_year(fit, fit.spec.sites, span)
    plans = figures.of_cores(fit, others)
    plans += [] if answers is None else figures.of_melt(fit, answers, change)
    plans += figures.of_posterior(fit)
    plans += [] if mapped is None else figures.of_map(mapped, fit)
    large = len(fit.cores.table) > MANY
    misfit = core_misfit(fit) if large and not unknown else None
    chosen = [] if misfit is None else select(fit, misfit)
    if misfit is not None:
        plans.append(figures.of_all_cores(fit, misfit))
    # Where the curves are not known, one figure says so for all the cores.
    plans += figures.of_each_core(fit, chosen)[: 1 if large and not chosen else None]
    sections: dict[str, list[figures.Picture]] = {name: [] for name in _SECTIONS}
    if unknown or not (fit.spec.model.curve.melts or any(p.section == "Melt" for p in plans)):
        del sections["Melt"]
    # The page is white whatever style the caller has set for figures of their own.
    with (
        matplotlib.style.context("default"),
        progress_bar(len(plans), "drawing", progress, "figure") as bar,
    ):
        for plan in plans:
            sections[plan.section].append(figures.render(plan))
            bar.update()

    cited, uncited = tables.references(fit)
    page = _template().render(
        fit=fit,
        simulated=simulated_note(fit),
        tail=tail_in_words(fit),
        tables=tables,
        sections=sections,
        unknown=unknown,
        row_name="averaged section" if averages_sections(fit) else "measurement",
        answers=answers,
        change=change,
        years=[] if span is None else list(map(year_text, span)),
        caution_on_E=caution_on_E(fit.spec),
        support=support,
        map_notes=map_notes,
        large=large,
        misfit=misfit,
        drawn=sum(len(group.cores) for group in chosen),
        approximation=approximation(fit),
        settings=tables.settings(fit, others, None if mapped is None else mapped.attrs["source"]),
        cited=cited,
        uncited=uncited,
        version=__version__,
    )
    with atomic_write(out) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return Path(out)


def _why_curves_are_unknown(fit: Fit) -> str:
    try:
        fit.check_reproducible()
    except InputError as error:
        return str(error)
    return ""


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["listing"] = listing
    environment.filters["counted"] = lambda count, noun: f"{count:,} {noun}{'s' * (count != 1)}"
    text = resources.files("snowstan.reporting").joinpath("page.html").read_text("utf-8")
    return environment.from_string(text)


def _check_destination(out: Path) -> None:
    check_writable(out)
    # One slip of tab completion would otherwise put the page in place of the fit.
    if out.is_file() and out.suffix and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out} exists and is not a web page. Give a name that ends in .html.")


def _default_map(
    fit: Fit, climate: Climate | None, progress: bool
) -> tuple[xr.Dataset | None, list[str]]:
    """The map with the warnings that it raised, or the reason why this fit has none."""
    try:
        support.check_mappable(fit)
    except InputError as error:
        if climate is not None:
            warn(f"The report has no maps, so the climate was not used. {error}")
        return None, [f"There are no maps. {error}"]
    with collected_warnings() as notes:
        mapped = make_map(
            fit, climate=climate, points=_MAP_CELLS, draws=_MAP_DRAWS, progress=progress
        )
    notes = [note for note in notes if note != caution_on_E(fit.spec)]  # It goes beside E and A.
    for note in notes:
        warn(note)
    origin = mapped.attrs["climate"]
    return mapped, notes if any(origin in note for note in notes) else [origin, *notes]


def _ready_map(fit: Fit, given: xr.Dataset | PathLike) -> xr.Dataset:
    name = "The map" if isinstance(given, xr.Dataset) else os.fspath(given)
    remedy = "Give a map that `snowstan map` made from this fit."
    if not isinstance(given, xr.Dataset):
        if not Path(given).is_file():
            raise InputError(f"{name}: there is no such file. {remedy}")
        try:
            given = xr.load_dataset(given, engine="h5netcdf")
        except (OSError, ValueError) as error:
            raise InputError(f"{name} cannot be read as a map. {remedy}") from error
    needed = {GRID_MAPPING, "temperature_c", "depth", *(f"{name}_q95" for name in HORIZONS)}
    if not needed <= set(given.variables) or "source" not in given.attrs:
        raise InputError(f"{name} is not a snowstan map. {remedy}")
    # The source names the draws and seed, and after them the model, the prior and the cores.
    ours, theirs = (a["source"].partition(") of ")[2] for a in (provenance(fit, 0, 0), given.attrs))
    south = given[GRID_MAPPING].attrs["standard_parallel"] < 0
    if ours != theirs or south != (fit.cores.table["lat"] < 0).all():
        raise InputError(f"{name} comes from another fit ({theirs}). {remedy}")
    return given


def _notes_on(mapped: xr.Dataset, fit: Fit) -> list[str]:
    """What `make_map` warned of when it made this map, as far as the map shows it."""
    notes = [mapped.attrs.get("climate", "")]
    flags = mapped.get("climate_outside_range")
    if flags is not None and flags.sum():
        notes.append(
            f"Temperature or SMB is outside the cores' range at {int(flags.sum()):,} of "
            f"{int(flags.count()):,} cells. The prediction there is an extrapolation."
        )
    deepest = fit.cores.measurements["depth_m"].max()
    below = [
        f"The {density:g} kg/m³ horizon"
        for name, density in HORIZONS.items()
        if (mapped["temperature_c"].notnull() & ~(mapped[f"{name}_q95"] <= deepest)).any()
    ]
    notes += [
        f"{horizon} may lie below the deepest measurement ({deepest:.4g} m) in places, where it "
        "is an extrapolation."
        for horizon in below
    ]
    if max(mapped["depth"].max(), mapped.attrs.get("air_content_depth_m", 0)) > deepest:
        notes.append(f"Density and air content below {deepest:.4g} m are extrapolations.")
    return [note for note in notes if note]
