"""The kernel of a `Conveyor` of the paper's neurons.

Each neuron's summator projects the residual to a position t. Its converters map t to a point, which is
added to the result and subtracted from the residual's known cells.
"""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.elementary import clamp
from conveyor.kernels.paper import bases, summators
from conveyor.kernels.simd import Lanes, absolute, as_numbers, empty_long, if_less, max_lane, maximum, splat

# The columns of `layout`. The first three are indices of rows in `weights`.
_SUMMATOR_START = 0
_CONVERTERS_START = 1
_CONVERTERS_END = 2
_SUMMATOR_KIND = 3
_DIMENSIONS = 4
_BASIS_KIND = 5
_BASIS_SIZE = 6

# The rows of the array that holds the current batch.
_RESIDUAL = 0
_KNOWN = 1
_POINT = 2
_PINNED_RESIDUAL = 3
_PINNED_KNOWN = 4

PINNING_ROUNDS = 4
"""How often a row is projected again, with the gaps whose points left their box held at its limits."""


@step
def _expand_features(
    basis_kind: int, basis_size: int, parameters: np.ndarray, t: Lanes, basis_values: Lanes, features: Lanes
) -> None:
    """Write the features in which the converters are linear: the tensor-product basis, then t, then 1.

    Args:
        parameters: the d middles and the d radii that map t to [-1, 1], and then the basis's parameters.
        t: (d,).
        basis_values: scratch memory for the basis along one axis.
        features: receives basis_size ** d + d + 1 vectors, or d + 1 if there is no basis.
    """
    d = len(t)
    n_products = 0
    if basis_kind != bases.NO_BASIS:
        features[0] = splat(t, 1)
        n_products = 1
        for a in range(d):
            scaled = (t[a] - parameters[a]) * (1 / parameters[d + a])
            bases.evaluate(basis_kind, scaled, parameters[2 * d :], basis_values[:basis_size])
            # Going backwards, no product is overwritten before it has been read.
            for i in range(n_products - 1, -1, -1):
                product = features[i]
                for k in range(basis_size):
                    features[i * basis_size + k] = product * basis_values[k]
            n_products *= basis_size
    for a in range(d):
        features[n_products + a] = t[a]
    features[n_products + d] = splat(t, 1)


@step
def _apply_converters(
    weights: np.ndarray, features: Lanes, residual: Lanes, known: Lanes, point_sum: Lanes
) -> None:
    """Add the point `features @ weights` to `point_sum`, and subtract it from the known residuals."""
    for j in range(len(residual)):
        point = splat(residual, 0)
        for k in range(len(weights)):
            point += features[k] * weights[k, j]
        residual[j] -= known[j] * point
        point_sum[j] += point


@step
def _pin(weights: np.ndarray, features: Lanes, box: np.ndarray, batch: Lanes) -> bool:
    """Pin the gaps in which the point `features @ weights` leaves the box, as `nn.neuron.pin` does.

    Returns:
        Whether that has changed the pinned rows.
    """
    change = splat(batch, 0)
    for j in range(batch.shape[1]):
        if box[0, j] == -np.inf and box[1, j] == np.inf:
            continue
        point = splat(batch, 0)
        for k in range(len(weights)):
            point += features[k] * weights[k, j]
        # The box moves along with the residual.
        low = box[0, j] - batch[_POINT, j]
        high = box[1, j] - batch[_POINT, j]
        is_outside = if_less(low, point, if_less(point, high, 0, 1), 1)
        known = maximum(batch[_KNOWN, j], is_outside)
        residual = if_less(batch[_KNOWN, j], known, clamp(point, low, high), batch[_RESIDUAL, j])
        change += absolute(known - batch[_PINNED_KNOWN, j]) + absolute(
            residual - batch[_PINNED_RESIDUAL, j]
        )
        batch[_PINNED_KNOWN, j] = known
        batch[_PINNED_RESIDUAL, j] = residual
    return bool(max_lane(change) > 0)


@step
def _load_batch(values: np.ndarray, known: np.ndarray, first_row: int, n_lanes: int, batch: Lanes) -> None:
    """Transpose the rows from `first_row` on into the lanes of `batch`. Spare lanes repeat the last row."""
    n_rows, n = values.shape
    scalars = as_numbers(batch)
    for lane in range(n_lanes):
        i = np.uint64(min(first_row + lane, n_rows - 1))
        for j in range(n):
            index = np.uint64(j * n_lanes + lane)
            scalars[_RESIDUAL, index] = values[i, j]
            scalars[_KNOWN, index] = known[i, j]
    for j in range(n):
        batch[_POINT, j] = splat(batch, 0)


@step
def _store_points(batch: Lanes, first_row: int, n_lanes: int, points: np.ndarray) -> None:
    """Transpose the batch's points from its lanes to the rows of `points` from `first_row` on."""
    n_rows, n = points.shape
    scalars = as_numbers(batch)
    for lane in range(min(n_lanes, n_rows - first_row)):
        for j in range(n):
            points[np.uint64(first_row + lane), j] = scalars[_POINT, np.uint64(j * n_lanes + lane)]


@kernel
def run(
    layout: np.ndarray,
    weights: np.ndarray,
    parameters: np.ndarray,
    box: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    points: np.ndarray,
) -> None:
    """Pass the rows through all the neurons, and write the sum of the neurons' points.

    Args:
        layout: (neurons, 7), with the columns that are named at the top of this module.
        weights: (any, n), the rows of weights of every summator and every neuron's converters.
        parameters: (neurons, any), the summator's ridge, and then the parameters of `_expand_features`.
        box: (2, n), the a priori limits of every row's gaps, or (0, n) if there are none.
        values, known: (rows, n).
        points: (rows, n), receives the result.
    """
    n_rows, n = values.shape
    max_dimensions = 0
    max_features = 0
    for q in range(len(layout)):
        n_features = np.intp(layout[q, _CONVERTERS_END]) - layout[q, _CONVERTERS_START]
        max_dimensions = max(max_dimensions, layout[q, _DIMENSIONS])
        max_features = max(max_features, n_features)

    batch = empty_long(values, (5, n))
    neighbourhood = empty_long(values, (3, n))
    gram = empty_long(values, (max_dimensions, max_dimensions))
    positions = empty_long(values, (max_dimensions,))
    basis_values = empty_long(values, (max_features,))
    features = empty_long(values, (max_features,))
    residual = batch[_RESIDUAL]
    mask = batch[_KNOWN]
    point_sum = batch[_POINT]
    has_box = len(box) > 0
    projected = batch[_PINNED_RESIDUAL if has_box else _RESIDUAL]
    projected_mask = batch[_PINNED_KNOWN if has_box else _KNOWN]
    n_lanes = as_numbers(batch).shape[1] // n

    for first_row in range(0, n_rows, n_lanes):
        _load_batch(values, known, first_row, n_lanes, batch)
        for q in range(len(layout)):
            summator = weights[layout[q, _SUMMATOR_START] : layout[q, _CONVERTERS_START]]
            summator_kind = layout[q, _SUMMATOR_KIND]
            ridge = parameters[q, 0]
            t = positions[: layout[q, _DIMENSIONS]]
            basis_kind = layout[q, _BASIS_KIND]
            basis_size = layout[q, _BASIS_SIZE]
            converters = weights[layout[q, _CONVERTERS_START] : layout[q, _CONVERTERS_END]]
            if has_box:
                for j in range(n):
                    projected[j] = residual[j]
                    projected_mask[j] = mask[j]

            for rounds_left in range(PINNING_ROUNDS if has_box else 0, -1, -1):
                if summator_kind == summators.LINE:
                    summators.project_on_line(summator, ridge, projected, projected_mask, gram, t)
                else:
                    closed = summator_kind == summators.CLOSED_CURVE
                    t[0] = summators.project_on_curve(
                        summator, ridge, closed, projected, projected_mask, neighbourhood
                    )
                _expand_features(basis_kind, basis_size, parameters[q, 1:], t, basis_values, features)
                if rounds_left == 0 or not _pin(converters, features, box, batch):
                    break
            _apply_converters(converters, features, residual, mask, point_sum)
        _store_points(batch, first_row, n_lanes, points)
