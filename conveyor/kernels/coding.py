"""The kernels of `Coding`, between a table's standardised columns and the neurons' features.

`model.preprocessing.coding` describes the layouts: n columns, d features and n outputs, of which the
first p features and outputs are numbers. The kernels share these arguments:

    order: (n,), the column of each output.
    log_parameters: (3, p), the scale, shift and gain of each number.
    indicator_scaling: (2, L), a standardised indicator's value for a zero, and its step to a one.
    level_starts: (C + 1,), where each category's levels start among the L, and where the last ones end.
    feature_starts: (C + 1,), the same for its features among the d - p.
"""

import math

import numpy as np

from conveyor.kernels.compiling import kernel, step

MAX_EXPONENT = 60
"""The argument of the sinh is clipped to this magnitude, so that it stays finite in float32."""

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
    for i in range(len(values)):
        for j in range(p):
            column = order[j]
            features[i, j] = log_transform(values[i, column], log_parameters, j) * known[i, column]
            known_features[i, j] = known[i, column]

        for c in range(codes.shape[1]):
            indicator_sum = 0.0
            for level in range(level_starts[c], level_starts[c + 1]):
                column = order[p + level]
                excess = (values[i, column] - indicator_scaling[0, level]) * known[i, column]
                if excess != 0:
                    indicator = excess / indicator_scaling[1, level]
                    indicator_sum += indicator
                    codes[i, c] += (indicator > 0.5) * (level - level_starts[c] + 1)
                    for e in range(feature_starts[c], feature_starts[c + 1]):
                        features[i, p + e] += indicator * embedding[level, e]
            for e in range(feature_starts[c], feature_starts[c + 1]):
                known_features[i, p + e] = indicator_sum > 0.5
                features[i, p + e] *= known_features[i, p + e]


@step
def _has_gap(known: np.ndarray, i: int, order: np.ndarray, start: int, stop: int) -> bool:
    """Return whether row i has a gap in the column of any output from `start` to `stop`."""
    has_gap = False
    for output in range(start, stop):
        has_gap |= known[i, order[output]] == 0
    return has_gap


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
        whitening, readout: (d - p, d - p) and (L, d - p), the transposes of the module's.
        decoder: (4, L), with the rows that are named at the top of this module.
        known: (rows, n), by column.
        points: (rows, d), the filled features.
        outputs: (rows, n), of zeros.
    """
    p = points.shape[1] - len(whitening)
    for i in range(len(points)):
        for j in range(p):
            outputs[i, j] = points[i, j]

        for c in range(len(level_starts) - 1):
            if not _has_gap(known, i, order, p + level_starts[c], p + level_starts[c + 1]):
                continue
            first = feature_starts[c]
            stop = feature_starts[c + 1]
            squared_norm = 0.0
            for e in range(first, stop):
                whitened = 0.0
                for f in range(first, stop):
                    whitened += whitening[e, f] * points[i, p + f]
                squared_norm += whitened * whitened

            for level in range(level_starts[c], level_starts[c + 1]):
                affine = float(decoder[OFFSET, level])
                for f in range(first, stop):
                    affine += readout[level, f] * points[i, p + f]
                if decoder[EXPONENT, level] > 0:
                    log_distance = math.log(max(squared_norm + affine, 0.0) / df + 1)
                    logit = decoder[LOG_PRIOR, level] - decoder[EXPONENT, level] * log_distance
                else:
                    squared_floor = decoder[FLOOR, level] * decoder[FLOOR, level]
                    root = math.sqrt(affine * affine + 4 * squared_floor)
                    logit = math.log(max(affine, 0.0) + 2 * squared_floor / (root + abs(affine)))
                outputs[i, p + level] = logit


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
    for i in range(len(outputs)):
        for j in range(p):
            if known[i, order[j]] == 0:
                fills[i, order[j]] = inverse_log_transform(outputs[i, j], log_parameters, j)

        for c in range(len(level_starts) - 1):
            first = p + level_starts[c]
            stop = p + level_starts[c + 1]
            if not _has_gap(known, i, order, first, stop):
                continue
            max_logit = outputs[i, first]
            for output in range(first, stop):
                max_logit = max(max_logit, outputs[i, output])
            weight_sum = 0.0
            for output in range(first, stop):
                outputs[i, output] = math.exp(outputs[i, output] - max_logit)
                weight_sum += outputs[i, output]
            for output in range(first, stop):
                probability = outputs[i, output] / weight_sum
                level = output - p
                fills[i, order[output]] = (
                    indicator_scaling[0, level] + indicator_scaling[1, level] * probability
                )
