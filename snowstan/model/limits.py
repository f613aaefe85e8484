"""How many sites a model takes, and whether its Gaussian process is exact for so many."""

from dataclasses import replace
from numbers import Integral

from snowstan.base.errors import InputError
from snowstan.model.variants import NEIGHBOURS, Variant

EXACT_TO = 150
"""The most sites for which the exact process is the default."""
MAX_EXACT_SITES = 600
"""Its time grows with the cube of the sites, and its memory with their square."""
MAX_SITES = 5000

_MAX_PAIRS = 25_000_000  # in all neighbourhoods together
_FURTHER = "melt_svsd, layered_svsd, smoothed_svsd and svsd"


def sized(
    model: Variant, n_sites: int, neighbours: int | None = None, exact_to: int | None = None
) -> Variant:
    """The model with its `neighbours` settled for so many sites, or an `InputError`."""
    count = model.neighbours if neighbours is None else neighbours
    if count is not None and (not isinstance(count, Integral) or count < 0):
        raise InputError(
            f"neighbours must be a whole number, or 0 for the exact process, not {count!r}."
        )
    if count is None:
        many = n_sites > (exact_to or EXACT_TO) or not model.takes_distance
        count = NEIGHBOURS if many and model.takes_neighbours else 0
    if count and not model.takes_neighbours:
        raise InputError(
            f"{model.name} has no Vecchia process. Leave out --neighbours, or choose from "
            f"{_FURTHER}, or a copy of one's *_vecchia.stan program."
        )
    if not count and not model.takes_distance:
        raise InputError(f"{model.name} has only a Vecchia process. Give it 1 neighbour or more.")
    lie = f"These cores lie at {n_sites:,} sites, and"
    fewer = "one region at a time, or leave out the shallowest cores."
    if n_sites > MAX_SITES and model.takes_neighbours:
        raise InputError(f"{lie} a fit takes at most {MAX_SITES:,}. Fit {fewer}")
    if not count and n_sites > MAX_EXACT_SITES:
        what, remedy = model.name, f"{_FURTHER} take up to {MAX_SITES:,}. Or fit {fewer}"
        if model.takes_neighbours:
            what, remedy = "the exact process", "Leave out --neighbours 0."
        raise InputError(
            f"{lie} {what} takes at most {MAX_EXACT_SITES}: its time grows with the cube of their "
            f"number. {remedy}"
        )
    if min(count, n_sites - 1) > (most := int((2 * _MAX_PAIRS / n_sites) ** 0.5)):
        raise InputError(
            f"{count:,} neighbours for each of {n_sites:,} sites would take too much memory. Give "
            f"at most {most}; {NEIGHBOURS} are usually enough."
        )
    return model if (model.neighbours or 0) == count else replace(model, neighbours=int(count))
