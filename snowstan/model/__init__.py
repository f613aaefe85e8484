"""Variants, priors and the Stan data that they give."""
