"""From a fit of `melt_svsd` or `layered_svsd` to the prior of another."""

from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np
from scipy.special import logit

from snowstan.base.errors import InputError, warn
from snowstan.fits.origin import own_origin
from snowstan.fits.result import Fit
from snowstan.model.layered_prior import LayeredPrior
from snowstan.model.melt_prior import MeltPrior, RegionalMeltPrior
from snowstan.model.parts import StackedDraws
from snowstan.model.priors import REGIONS, Pair, built_in
from snowstan.model.regional import SITE_COLUMNS, RegionalPrior, Rows
from snowstan.physics import GAMMA_OF_FIELD, Floats

# Another team in other years has other errors. This is added to the sd of their logs and logits.
_OTHER_CORES_SD = 0.2
# What need not carry over to another ice sheet, as further sds. Wind and the kind of temperature
# product set the top metres; the deep stages are much the same creep of ice everywhere.
_ELSEWHERE_GAMMA = (0.15, 0.2, 0.1, 0.0, 0.0, 0.4, 0.0, 0.0)
_ELSEWHERE_TRENDS = 0.5  # of the plain prior's
_ELSEWHERE_SURFACE, _ELSEWHERE_FADE_M = 0.1, 6.0
_ELSEWHERE_CORES = 0.4


def regional_prior(parent: Fit | str, name: str = "regional") -> RegionalPrior:
    """A prior that holds what a fit learnt, for another fit of the same model.

    Parameters
    ----------
    parent
        A fit of `melt_svsd` or `layered_svsd`. Or "greenland" or "antarctica", for the built-in
        prior of `layered_svsd`; `MeltPrior.of` takes the same names.
    name
        What to call the prior of a fit, in tables and messages.

    Returns
    -------
    RegionalPrior
        For `prior=` of `fit`, `export`, `compare` and `crossval`.

    Raises
    ------
    InputError
        If the fit is of another model, has too few draws, or itself rests on a prior's sites.

    Examples
    --------
    >>> snowstan.regional_prior("greenland").name
    'greenland'
    """
    if not isinstance(parent, Fit):
        if parent not in REGIONS:
            raise InputError(
                f"A regional prior comes from a fit or one of {', '.join(REGIONS)}, not from "
                f"{parent!r}. Open a saved fit with snowstan.load."
            )
        return cast(RegionalPrior, built_in(parent))
    _check(parent)
    spec, draws = parent.spec, parent.draws
    plain = cast(LayeredPrior, spec.prior)
    kind, base = (
        (RegionalMeltPrior, MeltPrior)
        if isinstance(plain, MeltPrior)
        else (RegionalPrior, LayeredPrior)
    )
    field = draws("theta") - spec.spatial_mean(draws("gamma"), draws("trend"), spec.sites)
    # Gamma trades with the level of the field, whose mean alone is kept. So what the parent knows
    # of gamma, and of its trade with the departure, is what it knows of the two together.
    sharing = GAMMA_OF_FIELD[:, None] == np.arange(8)
    level = field.mean(axis=1) @ (sharing / sharing.sum(axis=0))
    shared = np.c_[draws("gamma") + level - level.mean(axis=0), draws("trend"), draws("departure")]
    depth = spec.cores.table.assign(bottom=spec.bottom_m).groupby(spec.core_site)["bottom"].max()
    passed = np.median(draws("critical_depth"), axis=0) < depth.to_numpy()[:, None]
    sites = spec.sites.assign(deepest_m=depth, stages=1 + passed.sum(axis=1))
    variance = np.mean(np.sum(draws("loadings") ** 2, axis=-1), axis=0)
    log_range, share = np.log(draws("range_km")), draws("nugget")
    # From the parent's spread between campaigns, whose sd is unsure if they are few.
    campaigns = draws("campaign_log_tau2")
    numbers = {key: getattr(plain, key) for key in asdict(base("")) if key != "name"}
    prior = replace(
        kind(name, **numbers),
        climate_centre=_tuple(spec.climate_centre),  # type: ignore[arg-type]
        parent_sites=_rows(sites[list(SITE_COLUMNS)].to_numpy(float)),
        parent_field=_rows(field.mean(axis=0)),
        parent_correlation=_tuple(  # type: ignore[arg-type]
            np.r_[np.exp(log_range.mean()), share.mean(), spec.model.correlation.local_km]
        ),
        V_scale=_tuple(max(plain.V_dof - 13, 1) * variance),
        range_prior=(_normal(log_range)[0], plain.range_prior[1]),
        local_share_prior=(_normal(logit(share))[0], plain.local_share_prior[1]),
        campaign_prior=_normal(campaigns, plain.campaign_prior[1] / campaigns.shape[1] ** 0.5),
        nu_prior=_normal(np.log(draws("nu") - 2), 2 * _OTHER_CORES_SD),
        layering_correlation_prior=_normal(logit(draws("layering_correlation")), _OTHER_CORES_SD),
        origin=own_origin(parent),
    )
    rest: dict[str, Any] = {
        key: _normal(np.log(draws(of)), _OTHER_CORES_SD) for of, key in _scales(plain).items()
    }
    if isinstance(plain, MeltPrior):
        rest |= _melt(parent)
    else:
        rest["eta_prior"] = _normal(draws("eta"), _OTHER_CORES_SD)
    prior = replace(prior, **rest)
    return _with_shared(prior, shared.mean(axis=0), np.cov(shared.T))


def for_another_ice_sheet(prior: RegionalPrior, name: str, widening: float = 1.0) -> RegionalPrior:
    """A regional prior without its places, and wider in what need not carry over. With no
    `widening`, a fit under it is much like one fit of both ice sheets."""
    mean, root = RegionalPrior.shared(prior)
    plain = LayeredPrior.of("reference")
    trend_sd = {trend[:2]: trend[2] for trend in plain.trends}
    further = np.r_[
        _ELSEWHERE_GAMMA,
        [_ELSEWHERE_TRENDS * trend_sd.get(trend[:2], trend[2]) for trend in prior.trends],
        _ELSEWHERE_SURFACE * np.exp(-np.array(prior.node_depth) / _ELSEWHERE_FADE_M),
    ]
    wider = {
        key: (
            getattr(prior, key)[0],
            float(np.hypot(getattr(prior, key)[1], widening * _ELSEWHERE_CORES)),
        )
        for key in (*_scales(LayeredPrior("")).values(), "nu_prior", "layering_correlation_prior")
    }
    placeless = replace(
        prior,
        name=name,
        parent_sites=(),
        parent_field=(),
        campaign_prior=(prior.campaign_prior[0], plain.campaign_prior[1]),
        **wider,  # type: ignore[arg-type]
    )
    if isinstance(placeless, RegionalMeltPrior):
        placeless = replace(placeless, parent_melt=())
    return _with_shared(placeless, mean, root @ root.T + np.diag((widening * further) ** 2))


def _scales(prior: LayeredPrior) -> dict[str, str]:
    """The scalar parameters whose logs carry over as they are, and the fields of their priors."""
    return {name: key for name, key in prior.on_log.items() if name not in ("range_km", "nu")}


def _melt(parent: Fit) -> dict[str, Any]:
    """What a fit of `melt_svsd` adds."""
    trend, year = parent.draws("melt_trend"), parent.spec.latest_year
    result: dict[str, Any] = {
        "melt_trend_mean": _tuple(trend.mean(axis=0)),
        "melt_trend_sd": _tuple(trend.std(axis=0)),
        "melt_trend_correlation": _rows(np.asarray(np.corrcoef(trend.T))),
        "parent_melt": _tuple(parent.draws("melt_anomaly").mean(axis=0)),
        "parent_melt_range_km": round(float(np.median(parent.draws("melt_range_km"))), 3),
        "parent_year": None if np.isnan(year) else year,
        "parent_region": parent.attrs.get("builtin", "").removeprefix("builtin:"),
    }
    if np.all(
        parent.spec.model.curve.site_spread(StackedDraws(parent.posterior), parent.spec.sites) == 1
    ):
        # No site has told anything of it.
        result["antarctic_spread_prior"] = cast(MeltPrior, parent.spec.prior).antarctic_spread_prior
    return result


def _check(parent: Fit) -> None:
    spec = parent.spec
    if not (spec.model.shipped and isinstance(spec.prior, LayeredPrior)):
        raise InputError(
            "A regional prior comes from a fit of melt_svsd or of layered_svsd, and this is "
            f"{spec.model.name}. Fit the cores with --model melt_svsd."
        )
    if len(spec.prior.known_sites):
        raise InputError(
            f"This fit rests on the sites behind the {spec.prior.name} prior, which a prior made "
            "from it would lose. Fit its cores and the new ones together under that prior."
        )
    needed = 4 * len(spec.prior.shared()[0])
    if (count := parent.sample_stats["lp"].size) < needed:
        raise InputError(f"A regional prior takes {needed} draws or more, not {count}. Fit again.")
    if not parent.verdict.trusted:
        warn("The fit has not converged, so neither can a prior that is made from it be trusted.")


def _with_shared(prior: RegionalPrior, mean: Floats, covariance: Floats) -> RegionalPrior:
    sd, edges = np.sqrt(covariance.diagonal()), [8, 8 + len(prior.trends)]
    means, sds = ([_tuple(part) for part in np.split(each, edges)] for each in (mean, sd))
    return replace(
        prior,
        gamma_mean=means[0],
        gamma_sd=sds[0],
        trend_mean=means[1],
        trends=tuple((*trend[:2], own) for trend, own in zip(prior.trends, sds[1], strict=True)),
        node_mean=means[2],
        node_sd=sds[2],
        shared_correlation=_rows(covariance / np.outer(sd, sd)),
    )


def _normal(values: Floats, further_sd: float = 0.0) -> Pair:
    mean, sd = _tuple(np.r_[values.mean(), np.hypot(values.std(), further_sd)])
    return mean, sd


def _tuple(values: Floats) -> tuple[float, ...]:
    return tuple(values.round(6).tolist())


def _rows(values: Floats) -> Rows:
    return tuple(map(_tuple, values))
