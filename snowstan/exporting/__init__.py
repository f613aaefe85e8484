"""Handing a model to plain Stan or R, and reading its draws back."""
