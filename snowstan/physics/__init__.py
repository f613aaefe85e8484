"""Densification and geometry, in plain NumPy. The names of `densification` stand here too."""

from snowstan.physics.densification import *  # noqa: F403
