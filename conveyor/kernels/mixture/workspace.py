"""The scratch memory of the mixture neuron's kernels, and the order in which they visit the rows.

Rows are warped and multiplied by the precision matrices a *tile* at a time. A tile consists of *quads* of
four rows, and a row's *slot* is its index in its tile.
"""

from typing import NamedTuple

import numpy as np

from conveyor.kernels.compiling import setup, step
from conveyor.kernels.simd import Lanes, as_lanes, as_numbers, empty

# If the table of precision matrices does not fit into the cache, more rows share each pass over it.
_CACHE_BYTES = 2**18
_SMALL_TILE_ROWS = 4
_LARGE_TILE_ROWS = 16


class Workspace(NamedTuple):
    """Scratch arrays for the current tile, and for the current row conditioned on its known cells.

    Attributes:
        order: the rows to visit, sorted by their number of gaps, so that the CPU can predict loop lengths.
        z: (tile, n and padding) scalars, the tile's rows after the warp.
        products: (tile, B, line) scalars, P z and then yᵀ P z, packed like a line of `Curve.table`.
        gaps: the columns of the row's G gaps, in increasing order.
        inverse_factor: (B, G, G), the unit lower triangular M in P_gg⁻¹ = Mᵀ D⁻¹ M.
        inverse_pivots: (B, G), the diagonal of D⁻¹.
        means: (B, m, G), each component's conditional mean of z in the gaps.
        df_plus_distance: (B, m), ν plus the squared Mahalanobis distance of z_o from each component.
        log_dets: (B,), log det P_gg.
        log_joint: (B, m), log π p(z_o | component), up to a term that depends only on G.
        weights: (B, m), the components' posterior weights, not normalised.
        blocks: (B,), the blocks whose weights are not negligible, at the start.
        scratch: (G,), temporary values within one step.
    """

    order: np.ndarray
    z: np.ndarray
    products: np.ndarray
    gaps: np.ndarray
    inverse_factor: Lanes
    inverse_pivots: Lanes
    means: Lanes
    df_plus_distance: Lanes
    log_dets: Lanes
    log_joint: Lanes
    weights: Lanes
    blocks: np.ndarray
    scratch: Lanes


@setup
def _sort_by_gap_count(known: np.ndarray, min_gaps: int) -> tuple[np.ndarray, int]:
    """Order the rows that have at least `min_gaps` gaps by their number of gaps, with a counting sort.

    Returns:
        The indices of those rows, and the largest number of gaps in any row.
    """
    n_rows, n = known.shape
    buffer = np.empty(n_rows + n + 2, np.uint32)
    gap_counts = buffer[:n_rows]
    starts = buffer[n_rows:]
    for n_gaps in range(n + 2):
        starts[n_gaps] = 0

    max_gaps = 0
    for i in range(n_rows):
        n_gaps = 0
        for j in range(n):
            n_gaps += known[i, j] == 0
        gap_counts[i] = n_gaps
        max_gaps = max(max_gaps, n_gaps)
        starts[n_gaps + 1] += n_gaps >= min_gaps
    for n_gaps in range(n + 1):
        starts[n_gaps + 1] += starts[n_gaps]

    order = np.empty(np.intp(starts[n + 1]), np.uint32)
    for i in range(n_rows):
        if gap_counts[i] >= min_gaps:
            order[starts[gap_counts[i]]] = i
            starts[gap_counts[i]] += 1
    return order, max_gaps


@setup
def allocate_workspace(
    table: np.ndarray, log_constants: np.ndarray, warp: np.ndarray, known: np.ndarray, min_gaps: int
) -> Workspace:
    """Allocate a workspace that visits the rows with at least `min_gaps` gaps.

    Args:
        table, log_constants, warp: those of the `Curve`. Only their sizes matter.
    """
    order, max_gaps = _sort_by_gap_count(known, min_gaps)
    n_blocks, m = as_lanes(log_constants).shape
    vectors_per_row = as_lanes(warp).shape[1]
    vectors_per_line = as_lanes(table).shape[2]
    tile_rows = _SMALL_TILE_ROWS if table.nbytes < _CACHE_BYTES else _LARGE_TILE_ROWS
    return Workspace(
        order=order,
        z=as_numbers(empty(known, (tile_rows, vectors_per_row))),
        products=as_numbers(empty(known, (tile_rows, n_blocks, vectors_per_line))),
        gaps=np.empty(known.shape[1], np.uint32),
        inverse_factor=empty(known, (n_blocks, max_gaps, max_gaps)),
        inverse_pivots=empty(known, (n_blocks, max_gaps)),
        means=empty(known, (n_blocks, m, max_gaps)),
        df_plus_distance=empty(known, (n_blocks, m)),
        log_dets=empty(known, (n_blocks,)),
        log_joint=empty(known, (n_blocks, m)),
        weights=empty(known, (n_blocks, m)),
        blocks=np.empty(n_blocks, np.uint32),
        scratch=empty(known, (max_gaps,)),
    )


@step
def tile_slot(work: Workspace, position: int) -> int:
    """Return the slot of the row `work.order[position]`. A tile's length is a power of two."""
    return int(np.uint32(position & (len(work.z) - 1)))
