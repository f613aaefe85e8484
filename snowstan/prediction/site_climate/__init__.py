"""The error of the climate at new sites, and draws of it."""
