"""Statistics that the fit measures and a model stores, for intervals, draws and repair."""
