"""Fitting soft neurons: the cascade, and EM on each of its levels."""
