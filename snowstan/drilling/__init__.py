"""Where, and how deep, to drill. docs/drilling.md gives the method."""
