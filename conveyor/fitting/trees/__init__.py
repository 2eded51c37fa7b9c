"""Fitting tree neurons to what the curves leave over on rows that they have not seen."""
