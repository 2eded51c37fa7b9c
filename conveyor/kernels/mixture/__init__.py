"""The kernels of `MixtureNeuron`, a mixture of Student-t components in tied-covariance groups.

Rows are processed one at a time, and each SIMD lane holds one group. The groups are divided into blocks,
each of which fits into one vector. All modules here use this notation:

    n   columns                     z   a row after the warp, with zero in its gaps
    G   gaps in the current row     y   a component's mean
    B   blocks                      π   a component's prior weight
    c   groups in a block           P   a group's precision matrix, the inverse of its covariance S
    m   components in a group       ν   the degrees of freedom

The subscript g selects a row's gaps, and o its known cells.
"""
