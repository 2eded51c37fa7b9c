"""Cellwise outlier scores: how suspect each known cell is, given the rest of its row."""
