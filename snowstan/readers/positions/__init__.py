"""Positions and their climate: the columns that cores, sites and climate points share."""
