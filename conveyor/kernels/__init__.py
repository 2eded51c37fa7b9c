"""Numba loops on arrays, which know nothing of torch. Each is the twin of a method in `nn/`."""
