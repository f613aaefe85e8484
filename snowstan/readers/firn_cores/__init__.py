"""From tables of measurements to validated cores."""
