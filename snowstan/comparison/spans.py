"""The released names of what is now in `band_means`."""

from snowstan.comparison.band_means import band_mean_table as span_table
from snowstan.comparison.band_means import summarise_band_means as summarise_spans

__all__ = ["span_table", "summarise_spans"]
