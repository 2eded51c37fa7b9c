"""Fitting the panel smoother, which weighs a row's own fills against its group's other rows."""
