"""The report's figures, with their captions."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from snowstan import plots
from snowstan.base.errors import InputError
from snowstan.fits.diagnostics import caution_on_E
from snowstan.fits.result import Fit
from snowstan.model.melt import RISE_FROM
from snowstan.plots.curves import has_own_curves
from snowstan.plots.errors import CORES_ON_A_PAGE
from snowstan.plots.melt import quantity_heading
from snowstan.plots.style import FEW, MANY
from snowstan.reporting.selection import Group
from snowstan.reporting.support import FEWEST_FOR_PATTERNS, shows_patterns

_DPI, _CSS_DPI = 130, 96
_SHAPES = {False: "Violin plots", True: "Medians with 90% intervals"}  # by whether there are many
_SENSITIVITY = (
    "The rate is k = A exp(−E/RT), so a larger E means a rate that is more sensitive to "
    "temperature."
)
_LAYERED_DENSITIES = (
    " Surface density includes the departure that all sites share, and the critical densities do "
    "not. The prior holds the first near 550 kg/m³, and this model does not learn the other two."
)
_MELT_TREND = (
    f"The model assumes no change before {RISE_FROM:.0f}, and then one trend in melt for all "
    "sites, so a site with cores of one year takes its change from the others and from the prior. "
    "It has no single years' weather, and no change in temperature or SMB."
)
_TAU_BY_SECTION = "Short sections resolve more layering, so they tend to scatter more."
_TAU_WITH_ICE = "It is for sections of 1 m, and leaves out the scatter that refrozen ice adds."
_LAYERED_TAU = (
    " This is the scale at depth: it grows towards the surface, and has a floor added. See the "
    "scatter against depth."
)


@dataclass(frozen=True)
class Plan:
    """A figure to draw. `shows` is its alt text, and `caption` says how to read it."""

    section: str
    title: str
    draw: Callable[[], Figure]
    shows: str
    caption: str


@dataclass(frozen=True)
class Picture:
    """A drawn figure as a data address with its size in CSS pixels, or why there is none."""

    plan: Plan
    source: str = ""
    width: int = 0
    height: int = 0
    reason: str = ""


def render(plan: Plan) -> Picture:
    """Draw a figure. One that this fit cannot give, such as a correlation at one site, says why."""
    try:
        figure = plan.draw()
    except InputError as error:
        return Picture(plan, reason=str(error))
    figure.set_dpi(_DPI)
    # `savefig` would draw everything twice.
    canvas, file = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    image = Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    image.convert("RGB").save(file, "webp", quality=90, method=2)
    width, height = (round(_CSS_DPI * inches) for inches in figure.get_size_inches())
    source = f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}"
    return Picture(plan, source, width, height)


def of_cores(fit: Fit, others: Sequence[Fit]) -> list[Plan]:
    """The curves through the cores, and the cores themselves."""
    return _of_curves(fit, others) + _of_survey(fit)


def of_posterior(fit: Fit) -> list[Plan]:
    """The checks, and the parameters at the cores."""
    return _of_checks(fit) + _of_sites(fit)


def _of_curves(fit: Fit, others: Sequence[Fit]) -> list[Plan]:
    """The fitted curves: down to close-off, and more closely over the measurements."""
    which = (
        "" if len(fit.cores.table) <= 6 else "The deepest cores, taken from each campaign in turn. "
    )
    bare = (
        " The dotted curve is this same fit with its smoother taken off, not a separate fit."
        if fit.spec.smoother.size
        else ""
    )
    aside = ""
    if has_own_curves(fit):
        bare += " The black curve adds the core's own layering and its campaign's bias."
        aside = ", and a core's layering and its campaign's bias may put it to one side"
    plans = [
        Plan(
            "Curves",
            "Fitted curves",
            partial(plots.plot_core, fit),
            "Fitted and Herron-Langway density curves of a few cores, down to close-off.",
            f"{which}The band is for the site's mean curve; single measurements scatter more "
            f"widely{aside}. Below a core, its curve rests on the other cores and on the prior.",
        ),
        Plan(
            "Curves" if others else "Checks",
            "The fit over the measurements",
            partial(plots.plot_core_fits, fit, others=others),
            "Fitted and Herron-Langway density curves over the measurements of a few cores.",
            f"{which}The curves are posterior means.{bare}",
        ),
    ]
    # With no further curve, the second would only repeat the figures of each core.
    return plans if others or fit.spec.smoother.size else plans[:1]


def of_melt(fit: Fit, answers: pd.DataFrame, change: xr.Dataset | None) -> list[Plan]:
    """The curve's further quantities and its change over the years, if it has any."""
    plans = [
        Plan(
            "Melt",
            quantity_heading(fit, name),
            partial(plots.plot_curve_quantity, fit, name, answers),
            f"The {meaning} at each core, against temperature and SMB.",
            f"The {meaning}. Each dot is the median at a core's site, in that core's year, and "
            "its line is the 90% interval.",
        )
        for name, (_, meaning) in fit.spec.model.curve.quantities.items()
        if len(fit.spec.sites) >= FEW
    ]
    if change is not None:
        plans.append(
            Plan(
                "Melt",
                "How air content has changed",
                partial(plots.plot_air_change, fit, change),
                "The change in air content at each site, and its course at a few.",
                "Medians with 90% intervals. " + _MELT_TREND * fit.spec.model.curve.melts,
            )
        )
    return plans


def _of_survey(fit: Fit) -> list[Plan]:
    """The data, before any model."""
    where = Plan(
        "Cores",
        "Where the cores are",
        partial(plots.plot_cores, fit.cores),
        "Polar maps of the region and of the cores in it.",
        "All maps are polar stereographic. Cores that lie close together overlap.",
    )
    measured = Plan(
        "Cores",
        "Measured density",
        partial(plots.plot_profiles, fit.cores),
        "Measured density against depth, in a panel for each campaign.",
        "Colours tell cores apart. Each panel has its own depth scale.",
    )
    semivariograms = Plan(
        "Cores",
        "Semivariograms",
        partial(plots.plot_semivariograms, fit.cores),
        "Semivariance against distance for three Herron-Langway coefficients.",
        "Two lines in the logit of density, meeting at 550 kg/m³, are fitted to each core "
        "alone. Larger dots hold more pairs of cores, and the curve is an exponential fit. A "
        "rise with distance means that nearby cores are alike.",
    )
    return [where, measured, *[semivariograms] * (len(fit.spec.sites) >= FEWEST_FOR_PATTERNS)]


def of_map(mapped: xr.Dataset, fit: Fit) -> list[Plan]:
    """The kriged fields."""
    parameters = "surface and critical densities, A, E and k of each stage, and critical depths"
    plans = [
        Plan(
            "Maps",
            "Firn air content and horizons",
            partial(plots.plot_firn_maps, mapped, fit.cores),
            "Maps of firn air content and of the depths of 550 and 830 kg/m³, with their spread.",
            "Posterior medians above, interquartile ranges below. A cell is blank where it has no "
            "climate. Only the built-in climate knows where the firn ends.",
        ),
        Plan(
            "Maps",
            "Density at fixed depths",
            partial(plots.plot_density_maps, mapped, fit.cores),
            "Maps of median density at several depths.",
            "Posterior medians of the mean curve. Each depth has its own scale.",
        ),
        Plan(
            "Maps",
            "Climate",
            partial(plots.plot_climate_maps, mapped, fit.cores),
            "Maps of firn temperature and surface mass balance.",
            mapped.attrs.get("climate_error")
            or "The other maps take these values as exact, so their spread leaves out any error.",
        ),
    ]
    if "ice_fraction_median" in mapped:
        ice = Plan(
            "Maps",
            "Ice fraction at fixed depths",
            partial(plots.plot_ice_fraction_maps, mapped, fit.cores),
            "Maps of the median share of refrozen ice at several depths.",
            "Posterior medians of the share of the firn that is refrozen ice.",
        )
        plans.insert(2, ice)
    if not shows_patterns(fit):
        return plans
    return [
        *plans,
        Plan(
            "Parameters",
            "Maps of medians",
            partial(plots.plot_parameter_maps, mapped, fit.cores),
            f"Maps of the posterior median of {parameters}.",
            "Stages 2 to 4 share a scale. Narrow scales are widened to suit the uncertainty, so "
            f"a field that the cores do not resolve looks flat. {_SENSITIVITY} "
            + caution_on_E(fit.spec),
        ),
        Plan(
            "Parameters",
            "Maps of interquartile ranges",
            partial(plots.plot_parameter_maps, mapped, fit.cores, "iqr"),
            f"Maps of the interquartile range of {parameters}.",
            "Darker is less certain.",
        ),
        Plan(
            "Parameters",
            "Do the deeper stages differ?",
            partial(plots.plot_probability_maps, mapped, fit.cores),
            "Three maps of the probability that one stage's rate exceeds another's.",
            "Both small and large probabilities show a difference. Near 0.5 the cores cannot say "
            "which rate is the greater.",
        ),
    ]


def _of_sites(fit: Fit) -> list[Plan]:
    """The parameters at the cores' sites."""
    departs = "departure" in fit.posterior
    many_sites = len(fit.spec.sites) > MANY
    reading = (
        "Each dot is a site's median, and its line the 90% interval. A grey one"
        if many_sites
        else "Each violin spans the central 99% of a site's posterior, and its bar is the median. "
        "A pale one"
    )
    violins = {
        "density": (
            "Surface and critical densities",
            f"{reading} lies below the site's cores, so it rests on other sites and the prior."
            + (_LAYERED_DENSITIES if departs else ""),
        ),
        "k": ("Rates k", "At each site's own temperature. This is what a core measures."),
        "E": ("Activation energies E", f"{_SENSITIVITY} {caution_on_E(fit.spec)}"),
        "A": (
            "Prefactors A",
            "A follows from k and E, so it is no better known than E.",
        ),
    }
    if not shows_patterns(fit):
        del violins["E"], violins["A"]
    if not fit.spec.model.spatial:
        del violins["density"]  # They are the same at every site, and in the table.
    correlations = Plan(
        "Parameters",
        "Correlations between parameters",
        partial(plots.plot_correlations, fit),
        "A triangle of the correlations between the twelve transformed parameters.",
        "Taken across the sites in each draw, and averaged. α is the logit of surface density"
        + (" less the shared departure" if departs else "")
        + ", and ρ₁ to ρ₃ are the critical densities.",
    )
    return [
        *(
            Plan(
                "Parameters",
                title,
                partial(plots.plot_site_parameters, fit, quantity),
                f"{_SHAPES[many_sites]}, one for each site. {title}.",
                caption,
            )
            for quantity, (title, caption) in violins.items()
        ),
        *[correlations] * shows_patterns(fit),
    ]


def _of_checks(fit: Fit) -> list[Plan]:
    """Whether the model suits the cores, and whether the chains agree."""
    n_cores = len(fit.cores.table)
    bias = Plan(
        "Checks",
        "Campaign biases",
        partial(plots.plot_campaign_bias, fit),
        "An interval for the bias of each campaign.",
        "Medians with 50% and 90% intervals. A campaign above zero reads denser than the sites' "
        "curves, which leave its bias out. A bias that all campaigns share cannot be seen.",
    )
    scales = Plan(
        "Checks",
        "Error scales",
        partial(plots.plot_tau, fit),
        f"{_SHAPES[n_cores > MANY]} of the error scale, one for each core.",
        "How far a core's measurements scatter about its curve. "
        + (_TAU_WITH_ICE if fit.spec.model.curve.melts else _TAU_BY_SECTION)
        + (_LAYERED_TAU if "surface_scatter" in fit.posterior else ""),
    )
    return [
        Plan(
            "Checks",
            "Posterior predictive check",
            partial(plots.plot_predictive_check, fit),
            "The measurements beside replicates of them, over all cores and for each.",
            "Each replicate measures the same cores again, under one draw of the fit. Nine cores "
            "in ten, or more, should lie within their intervals. Steps below the line mean that "
            "neighbouring sections are more alike than the model allows. A densest section above "
            "it is often an ice layer.",
        ),
        *[scales] * (n_cores >= FEW),
        Plan(
            "Checks",
            "Scatter against depth",
            partial(plots.plot_scatter, fit),
            "The size of the residuals against depth, beside what the model expects.",
            "Bands double in depth. Where the dots lie above their lines, the model's intervals "
            "for single measurements are too narrow. Grey bars show what chance allows if the "
            "residuals are independent.",
        ),
        *[bias] * ("campaign_bias" in fit.posterior and len(fit.spec.campaigns[1]) > 1),
        Plan(
            "Checks",
            "Residuals",
            partial(plots.plot_residuals, fit),
            "Residuals against depth, their quantiles against the model's, and their correlation.",
            "The median should stay near zero, and the quantiles near the line. The model takes "
            "these residuals as independent: where neighbours are positively correlated, the "
            "intervals of that core's curve are too narrow.",
        ),
        Plan(
            "Checks",
            "Convergence",
            partial(plots.plot_convergence, fit),
            "R-hat and effective sample sizes of each reported quantity, and three trace plots.",
            "A cross marks a quantity past the dashed limit. Below are the log density and the "
            "two quantities that mixed worst; the chains should overlap.",
        ),
    ]


def of_all_cores(fit: Fit, misfit: pd.DataFrame) -> Plan:
    """The overview of a survey whose cores are too many to draw one by one."""
    return Plan(
        "Each core",
        "All cores",
        partial(plots.plot_misfit, fit, misfit),
        "Maps of how far each core lies from its site's curve, and of the unconverged sites.",
        "Each dot is a core, and the largest departures are drawn on top. Shallow cores depart "
        "most, since the surface is the most layered. A patch of one colour in the mean shows "
        "something that the sites' curves lack, such as a campaign's bias.",
    )


def of_each_core(fit: Fit, chosen: Sequence[Group] = ()) -> list[Plan]:
    """Every core, a page at a time; or a page for each of the `chosen` groups."""
    names = list(fit.cores.table["core"])
    groups = chosen or [
        Group(
            f"Cores {start + 1} to {start + len(page)}" if page[1:] else f"Core {start + 1}",
            "",
            page,
        )
        for start in range(0, len(names), CORES_ON_A_PAGE)
        for page in [names[start : start + CORES_ON_A_PAGE]]
    ]
    caption = (
        "The core's own curve adds its layering and its campaign's bias to its site's curve, which "
        "is what predictions report. Residuals are about its own curve, in kg/m³."
        if has_own_curves(fit)
        else "This model takes a core's own curve for its site's. Residuals are in kg/m³."
    )
    return [
        Plan(
            "Each core",
            group.title,
            partial(plots.plot_each_core, fit, group.cores),
            "For each core, its measurements and fitted curves, above its residuals.",
            f"{group.rule} {caption}".strip(),
        )
        for group in groups
    ]
