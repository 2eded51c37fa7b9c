"""Filling, repairing and evaluating a table of mixed types with a calculator."""
