"""A fit in words, as `snowstan summary` prints it."""

from snowstan.fits.diagnostics import caution_on_E
from snowstan.fits.hierarchical_means import number
from snowstan.fits.hierarchical_means import table as table
from snowstan.fits.origin import origin
from snowstan.fits.result import Fit


def tail_in_words(fit: Fit) -> str:
    """The tail ESS of the reported quantities, where it can be told."""
    tail = fit.diagnostics["ess_tail"].dropna()
    if tail.empty:
        return ""
    return (
        f"Tail ESS, on which the ends of 90% intervals rest, is lowest for {tail.idxmin()}, at "
        f"{tail.min():,.0f}; its median over the reported quantities is {tail.median():,.0f}."
    )


def approximation(fit: Fit) -> str:
    """What stands in for the exact Gaussian process, if anything does."""
    if not (count := fit.spec.model.neighbours):
        return ""
    return (
        f"The Gaussian process is Vecchia's approximation, in which each site is conditioned on "
        f"{count:,} neighbour{'s' * (count > 1)}."
    )


def as_text(fit: Fit) -> str:
    """What was fitted, the table and the verdict."""
    rows = fit.summary().round({"previous_quantile": 3, "r_hat": 3, "ess_bulk": 0, "ess_tail": 0})
    text = rows.rename_axis(None).to_string(float_format=number, na_rep="-")
    notes = ["A is too skewed for a mean or sd: read its median.", caution_on_E(fit.spec)]
    parts = [
        repr(fit)[1:-1],
        *origin(fit),
        _scope(fit),
        approximation(fit),
        text,
        "\n".join(filter(None, [*notes, tail_in_words(fit)])),
        str(fit.verdict),
    ]
    return "\n\n".join(filter(None, [*parts, "\n".join(references(fit))]))


def references(fit: Fit) -> list[str]:
    """The studies behind a built-in fit in full, each after its number of cores."""
    if "builtin" not in fit.attrs:
        return []
    counts = fit.cores.table["reference"].value_counts()
    return [f"{n} core{'s' * (n > 1)}: {reference}" for reference, n in counts.items()]


def _scope(fit: Fit) -> str:
    if "builtin" not in fit.attrs:
        return ""
    cold, warm = fit.cores.table["temperature_c"].agg(["min", "max"])
    dry, snowy = fit.cores.table["smb_m_we"].agg(["min", "max"])
    firn = "firn" if fit.spec.model.curve.melts else "dry snow"
    return (
        f"It is for {firn} from {cold:.1f} to {warm:.1f} °C, with an SMB of {dry:.3f} to "
        f"{snowy:.3f} m w.e./yr. It holds no measurements. A prediction says how far its nearest "
        "core is."
    )
