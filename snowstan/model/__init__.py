"""Variants, priors and the Stan data that they give."""

# Defining a kind of prior is what lets a saved one be read.
from snowstan.model import melt_prior as melt_prior
