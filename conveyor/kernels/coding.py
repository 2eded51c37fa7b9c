"""The kernels of `Coding`, between a table's standardised columns and the neurons' features.

`model.preprocessing.coding` describes the layouts: n columns, d features and n outputs, of which the
first p features and outputs are numbers. The kernels share these arguments:

    order: (n,), the column of each output.
    log_parameters: (3, p), the scale, shift and gain of each number.
    indicator_scaling: (2, L), a standardised indicator's value for a zero, and its step to a one.
    level_starts: (C + 1,), where each category's levels start among the L, and where the last ones end.
    feature_starts: (C + 1,), the same for its features among the d - p.

`order` and the starts are unsigned.
"""

import math

import numpy as np

from conveyor.kernels.compiling import kernel, step

MAX_EXPONENT = 60
"""The argument of the sinh is clipped to this magnitude, so that it stays finite in float32."""

# An indicator below this is a zero that standardising has disturbed.
_ROUNDING = 1e-6

# The rows of `decoder`.
OFFSET = 0
LOG_PRIOR = 1
EXPONENT = 2
FLOOR = 3


@step
def log_transform(x: float, log_parameters: np.ndarray, j: int) -> float:
    """Return (asinh(x / scale) - shift) / gain in column j, or x if its scale is zero."""
    if log_parameters[0, j] > 0:
        return float((math.asinh(x / log_parameters[0, j]) - log_parameters[1, j]) / log_parameters[2, j])
    return float(x)


@step
def inverse_log_transform(z: float, log_parameters: np.ndarray, j: int) -> float:
    if log_parameters[0, j] > 0:
        exponent = min(max(z * log_parameters[2, j] + log_parameters[1, j], -MAX_EXPONENT), MAX_EXPONENT)
        return float(log_parameters[0, j] * math.sinh(exponent))
    return float(z)


@kernel
def encode(
    order: np.ndarray,
    log_parameters: np.ndarray,
    indicator_scaling: np.ndarray,
    level_starts: np.ndarray,
    feature_starts: np.ndarray,
    embedding: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    features: np.ndarray,
    known_features: np.ndarray,
    codes: np.ndarray,
) -> None:
    """Encode rows, as `Coding.encode` and `Coding.level_codes` do.

    Args:
        embedding: (L, d - p), the features of each level.
        values, known: (rows, n).
        features, known_features: (rows, d), of zeros. They receive the encoded rows.
        codes: (rows, C), of zeros. It receives each category's level, counted from 1.
    """
    p = log_parameters.shape[1]
    level_columns = order[p:]
    for i in range(len(values)):
        for j in range(p):
            column = order[j]
            if known[i, column] > 0:
                features[i, j] = log_transform(values[i, column], log_parameters, j)
                known_features[i, j] = 1

        coordinates = features[i, p:]
        known_coordinates = known_features[i, p:]
        for c in range(codes.shape[1]):
            indicator_sum = 0.0
            for level in range(level_starts[c], level_starts[c + 1]):
                column = level_columns[level]
                excess = (values[i, column] - indicator_scaling[0, level]) * known[i, column]
                if abs(excess) > _ROUNDING * indicator_scaling[1, level]:
                    indicator = excess / indicator_scaling[1, level]
                    indicator_sum += indicator
                    codes[i, c] += (indicator > 0.5) * (level - level_starts[c] + 1)
                    for e in range(feature_starts[c], feature_starts[c + 1]):
                        coordinates[e] += indicator * embedding[level, e]
            for e in range(feature_starts[c], feature_starts[c + 1]):
                known_coordinates[e] = indicator_sum > 0.5
                coordinates[e] *= known_coordinates[e]


@step
def _has_gap(known: np.ndarray, level_columns: np.ndarray, start: int, stop: int) -> bool:
    """Return whether a row has a gap in the column of any level from `start` to `stop`."""
    has_gap = False
    for level in range(start, stop):
        has_gap |= known[level_columns[level]] == 0
    return has_gap


@step
def _squared_norm(whitening: np.ndarray, coordinates: np.ndarray, start: int, stop: int) -> float:
    """Return |e W|² for a category's coordinates e, which lie from `start` to `stop`."""
    squared_norm = 0.0
    for e in range(start, stop):
        whitened = 0.0
        for f in range(start, stop):
            whitened += whitening[f, e] * coordinates[f]
        squared_norm += whitened * whitened
    return squared_norm


@kernel
def to_outputs(
    order: np.ndarray,
    level_starts: np.ndarray,
    feature_starts: np.ndarray,
    whitening: np.ndarray,
    readout: np.ndarray,
    decoder: np.ndarray,
    df: float,
    known: np.ndarray,
    points: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Copy the numbers, and compute the logits of `TargetEncoding` for the categories that have a gap.

    Args:
        whitening, readout: (d - p, d - p) and (d - p, L), the module's.
        decoder: (4, L), with the rows that are named at the top of this module.
        known: (rows, n), by column.
        points: (rows, d), the filled features.
        outputs: (rows, n), of zeros.
    """
    p = points.shape[1] - len(whitening)
    level_columns = order[p:]
    for i in range(len(points)):
        for j in range(p):
            outputs[i, j] = points[i, j]

        coordinates = points[i, p:]
        logits = outputs[i, p:]
        for c in range(len(level_starts) - 1):
            start = level_starts[c]
            stop = level_starts[c + 1]
            if not _has_gap(known[i], level_columns, start, stop):
                continue
            for e in range(feature_starts[c], feature_starts[c + 1]):
                coordinate = coordinates[e]
                for level in range(start, stop):
                    logits[level] += coordinate * readout[e, level]

            if decoder[EXPONENT, start] > 0:
                squared_norm = _squared_norm(
                    whitening, coordinates, feature_starts[c], feature_starts[c + 1]
                )
                for level in range(start, stop):
                    distance = max(squared_norm + logits[level] + decoder[OFFSET, level], 0.0)
                    log_distance = math.log(distance / df + 1)
                    logits[level] = decoder[LOG_PRIOR, level] - decoder[EXPONENT, level] * log_distance
            else:
                for level in range(start, stop):
                    affine = float(logits[level]) + decoder[OFFSET, level]
                    squared_floor = decoder[FLOOR, level] * decoder[FLOOR, level]
                    root = math.sqrt(affine * affine + 4 * squared_floor)
                    logits[level] = math.log(max(affine, 0.0) + 2 * squared_floor / (root + abs(affine)))


@kernel
def decode(
    order: np.ndarray,
    log_parameters: np.ndarray,
    indicator_scaling: np.ndarray,
    level_starts: np.ndarray,
    known: np.ndarray,
    outputs: np.ndarray,
    fills: np.ndarray,
) -> None:
    """Write the gaps' standardised values, as `Coding.decode_outputs` does.

    Args:
        known: (rows, n), by column.
        outputs: (rows, n). The logits are overwritten.
        fills: (rows, n), of zeros.
    """
    p = log_parameters.shape[1]
    level_columns = order[p:]
    for i in range(len(outputs)):
        for j in range(p):
            if known[i, order[j]] == 0:
                fills[i, order[j]] = inverse_log_transform(outputs[i, j], log_parameters, j)

        logits = outputs[i, p:]
        for c in range(len(level_starts) - 1):
            start = level_starts[c]
            stop = level_starts[c + 1]
            if not _has_gap(known[i], level_columns, start, stop):
                continue
            max_logit = logits[start]
            for level in range(start, stop):
                max_logit = max(max_logit, logits[level])
            weight_sum = 0.0
            for level in range(start, stop):
                logits[level] = math.exp(logits[level] - max_logit)
                weight_sum += logits[level]
            for level in range(start, stop):
                probability = logits[level] / weight_sum
                fills[i, level_columns[level]] = (
                    indicator_scaling[0, level] + indicator_scaling[1, level] * probability
                )
