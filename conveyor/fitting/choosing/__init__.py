"""Choosing what to fit, by hiding known cells of a sample."""
