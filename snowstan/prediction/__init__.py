"""From a fit to density, and what follows from it, at any place."""
