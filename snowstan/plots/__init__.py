"""Figures, drawn without pyplot so that they touch no global state."""
