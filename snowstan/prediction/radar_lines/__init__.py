"""Radar picks turned into depth, mass, age and accumulation."""
