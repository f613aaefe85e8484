"""Maps of a region: its cells, their values and their totals."""
