"""The kernel of `MixtureNeuron` that accumulates the sufficient statistics of an EM step.

For each row and component, w is the responsibility, and u = w (ν + n - G) / (ν + distance) is the *robust
weight*, by which Student's t discounts distant rows. The statistics are

    Σ w,    Σ u,    Σ u E[z]  for each component,        Σ (u E[z] E[z]ᵀ + w P_gg⁻¹)  for each group.

The components of a group differ only in the gaps. So the full outer product is formed once for each group,
from its mean, and the components' deviations from that mean are added in the gaps alone.
"""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.mixture.solve import (
    Curve,
    condition_row,
    gap_covariance,
    select_blocks,
    softmax_weights,
)
from conveyor.kernels.mixture.workspace import Workspace, allocate_workspace, tile_slot
from conveyor.kernels.simd import Lanes, add_to, as_lanes, as_numbers, empty, splat, store


@step
def _complete_row(
    work: Workspace,
    n_gaps: int,
    b: int,
    groups: int,
    z: np.ndarray,
    robust_weights: Lanes,
    completed: Lanes,
    weighted: np.ndarray,
) -> None:
    """Fill the gaps of `z` with each group's u-weighted mean, and subtract that mean from `work.means`.

    Args:
        groups: c, the number of groups in block b.
        robust_weights: (m,), u.
        completed: (n,), receives the filled row. The c groups are repeated to fill all the lanes.
        weighted: receives Σ u times the filled row, and then each u, packed like a line of `Curve.table`.
    """
    n = len(completed)
    m = len(robust_weights)
    means = work.means[b]
    scalars = as_numbers(completed)
    n_lanes = len(scalars) // n

    group_weight = splat(completed, 0)
    for k in range(m):
        group_weight += robust_weights[k]
    for j in range(n):
        completed[j] = splat(completed, z[j])
    inverse_weight = 1 / group_weight

    for a in range(n_gaps):
        start = work.gaps[a] * n_lanes
        group_mean = splat(completed, 0)
        for k in range(m):
            group_mean += robust_weights[k] * means[k, a]
        group_mean *= inverse_weight
        completed[work.gaps[a]] = group_mean
        for k in range(m):
            means[k, a] -= group_mean
        for lane in range(groups, n_lanes):
            group = lane & (groups - 1)
            scalars[np.uint64(start + lane)] = scalars[np.uint64(start + group)]

    # Each store overwrites the unused lanes of the one before it.
    for j in range(n):
        store(weighted, j * groups, completed[j] * group_weight)
    for k in range(m):
        store(weighted, (n + k) * groups, robust_weights[k])


@step
def _add_gap_terms(
    work: Workspace,
    n_gaps: int,
    b: int,
    groups: int,
    group_responsibility: Lanes,
    robust_weights: Lanes,
    moments: np.ndarray,
) -> None:
    """Add the gaps' covariance, and the components' deviations from their group's mean, to `moments`.

    Args:
        group_responsibility: Σ w over the group's components.
        moments: (n, line), those of block b.
    """
    n = len(moments)
    m = len(robust_weights)
    deviations = work.means[b]  # `_complete_row` has centred them.
    for a in range(n_gaps):
        for i in range(a + 1):
            second_moment = gap_covariance(work, n_gaps, b, a, i) * group_responsibility
            for k in range(m):
                second_moment += robust_weights[k] * deviations[k, a] * deviations[k, i]
            add_to(moments[work.gaps[i]], work.gaps[a] * groups, groups, second_moment)
    if m > 1:
        for k in range(m):
            for a in range(n_gaps):
                first_moment = robust_weights[k] * deviations[k, a]
                add_to(moments[work.gaps[a]], (n + k) * groups, groups, first_moment)


@step
def _add_outer_products(completed: Lanes, weighted: Lanes, groups: int, moments: Lanes) -> None:
    """Add the outer products of one block's waiting rows to the upper triangle of its `moments`."""
    n, n_vectors = moments.shape
    n_lanes = as_numbers(completed).shape[1] // n
    for j in range(n):
        line = moments[j]
        for first in range(0, len(completed), 4):
            z = completed[first:]
            uz = weighted[first:]
            z0 = z[0, j]
            z1 = z[1, j]
            z2 = z[2, j]
            z3 = z[3, j]
            for vector in range(j * groups // n_lanes, n_vectors):
                v = np.uint32(vector)
                line[v] = line[v] + z0 * uz[0, v] + z1 * uz[1, v] + z2 * uz[2, v] + z3 * uz[3, v]


@step
def _set_to_zero(numbers: np.ndarray) -> None:
    for i in range(numbers.size):
        numbers.flat[i] = 0


@kernel
def sums(
    table: np.ndarray,
    quadratic_terms: np.ndarray,
    log_constants: np.ndarray,
    warp: np.ndarray,
    groups_per_block: int,
    curved: bool,
    df: float,
    values: np.ndarray,
    known: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the sufficient statistics over the rows `values` and `known`, both (rows, n).

    The first seven arguments are the fields of a `Curve`.

    Returns:
        counts: (2, B, m) vectors, Σ w and Σ u.
        moments: packed like `table`. Line j has row j of the second moments, which is valid only on and
            above the diagonal, and then each component's first moment in column j.
    """
    mixture = Curve(table, quadratic_terms, log_constants, warp, groups_per_block, curved, df)
    work = allocate_workspace(table, log_constants, warp, known, min_gaps=0)
    n_rows, n = values.shape
    n_blocks, m = as_lanes(quadratic_terms).shape
    n_vectors = as_lanes(table).shape[2]
    tile_rows = len(work.z)
    groups = groups_per_block

    counts = empty(values, (2, n_blocks, m))
    robust_weights = empty(values, (m,))
    # A block's rows wait here until there are enough to share a pass over its moments.
    completed = empty(values, (n_blocks, tile_rows, n))
    weighted = as_numbers(empty(values, (n_blocks, tile_rows, n_vectors)))
    n_waiting = np.empty(n_blocks, np.uint32)
    moments = as_numbers(empty(values, (n_blocks, n, n_vectors)))
    for numbers in (as_numbers(counts), as_numbers(completed), weighted, moments):
        _set_to_zero(numbers)
    for b in range(n_blocks):
        n_waiting[b] = 0

    for position in range(n_rows):
        n_gaps = condition_row(mixture, work, values, known, position)
        z = work.z[tile_slot(work, position)]
        weight_sum, _ = softmax_weights(work.log_joint, 1.0, work.weights)
        for b in work.blocks[: select_blocks(work)]:
            group_responsibility = splat(counts, 0)
            for k in range(m):
                responsibility = work.weights[b, k] * (1 / weight_sum)
                robust_weights[k] = responsibility * (df + n - n_gaps) / work.df_plus_distance[b, k]
                counts[0, b, k] += responsibility
                counts[1, b, k] += robust_weights[k]
                group_responsibility += responsibility
            slot = n_waiting[b]
            _complete_row(work, n_gaps, b, groups, z, robust_weights, completed[b, slot], weighted[b, slot])
            _add_gap_terms(work, n_gaps, b, groups, group_responsibility, robust_weights, moments[b])
            n_waiting[b] += 1

        for b in range(n_blocks):
            if n_waiting[b] == tile_rows or position == n_rows - 1:
                _set_to_zero(weighted[b, n_waiting[b] :])
                _add_outer_products(completed[b], as_lanes(weighted[b]), groups, as_lanes(moments[b]))
                n_waiting[b] = 0
    return as_numbers(counts), moments
