"""Figures, drawn without pyplot so that they touch no global state. See docs/report.md."""

import lazy_loader

# Loaded on first use, so that `snowstan check` can draw profiles without importing a fit.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
