"""Compiled Numba loops on NumPy arrays, which do not depend on torch.

Most kernels are the fast form of a module in `nn/`, whose torch form is the reference implementation.
They write their results into arrays that the caller allocates, and they check no bounds.

Two things look odd and are there for speed. Indices are cast to unsigned integers, so that Numba skips its
handling of negative ones. Counters are advanced with `count += condition`, which needs no branch.
"""
