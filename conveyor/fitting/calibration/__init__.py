"""Measuring a model's errors on held-out cells, for intervals, draws and repair."""
