"""Snow and firn density at any depth and place, with uncertainty."""

import lazy_loader

from snowstan.base import moved

__version__ = "0.3.0"

# The public names are those of __init__.pyi. Each loads on first use, so that a command imports
# only what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
moved.install()
