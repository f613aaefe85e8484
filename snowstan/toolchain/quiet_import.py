"""cmdstanpy, which in a notebook without widgets would warn of progress bars that we never show."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")
    import cmdstanpy

__all__ = ["cmdstanpy"]
