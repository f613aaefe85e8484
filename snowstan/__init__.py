"""Snow and firn density at any depth and place, with uncertainty."""

__version__ = "0.1.0"
