"""Kernels for a stack of the paper's neurons. Each SIMD lane holds one row of the table."""
