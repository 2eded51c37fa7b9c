"""Judging known cells: how suspect each one is, given the rest of its row."""
