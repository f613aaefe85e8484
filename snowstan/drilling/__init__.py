"""Where, and how deep, to drill. docs/methods/drilling.md gives the method."""
