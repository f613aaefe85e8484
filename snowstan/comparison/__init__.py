"""Comparing models: by information criteria, and at sites left out of the fit."""
