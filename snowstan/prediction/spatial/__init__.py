"""Carrying a fit's spatial fields to new sites."""
