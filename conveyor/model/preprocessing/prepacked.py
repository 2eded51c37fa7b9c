"""The codings on arrays, for the whole model's kernel. Each method matches the coding's of that name."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.kernels import coding as kernels
from conveyor.model.preprocessing.coding import Coding, IdentityCoding
from conveyor.model.preprocessing.levels import DECODER_DF, PROBABILITY_FLOOR, TargetEncoding
from conveyor.runtime.prepack_cache import to_array


class EncodedArrays(NamedTuple):
    """Encoded rows: their features and mask (rows, d), and their level codes (rows, C)."""

    values: np.ndarray
    known: np.ndarray
    codes: np.ndarray


class PrepackedIdentityCoding:
    """`IdentityCoding` on arrays of n columns.

    Attributes:
        by_column: (3, n), each column's scale, shift and gain, with a scale of zero if it has no logarithm.
    """

    cost = 0

    def __init__(self, n_columns: int, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.by_column = to_array(torch.zeros(3, n_columns, dtype=dtype, device="cpu"))

    def encode(self, values: np.ndarray, known: np.ndarray) -> EncodedArrays:
        return EncodedArrays(values, known, np.empty((len(values), 0), np.int32))

    def to_outputs(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        """A new array, to which the trees may add. `known` is the mask of the columns."""
        return points.copy()

    def decode_outputs(self, outputs: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The gaps' fills. It may overwrite `outputs`."""
        return outputs

    def decode(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        return points

    def decode_std(self, fills: np.ndarray, std: np.ndarray) -> np.ndarray:
        return std

    def derivative(self, x: np.ndarray) -> np.ndarray:
        scale, _, gain = self.by_column
        return np.where(scale > 0, gain * np.hypot(x, scale), 1)

    def inverse_transform(self, z: np.ndarray) -> np.ndarray:
        scale, shift, gain = self.by_column
        exponent = (z * gain + shift).clip(-kernels.MAX_EXPONENT, kernels.MAX_EXPONENT)
        return np.where(scale > 0, scale * np.sinh(exponent), z)


class PrepackedCoding(PrepackedIdentityCoding):
    """`Coding` on arrays of this dtype. `kernels.coding` describes the arrays."""

    def __init__(self, coding: Coding, levels: TargetEncoding | None, dtype: torch.dtype) -> None:
        def packed(tensor: Tensor) -> np.ndarray:
            return to_array(tensor.to(dtype))

        self.dtype = dtype
        self.n_features = coding.n_features
        self.cost = 10 * len(coding.order)
        self.order = to_array(coding.order).astype(np.uint32)
        self.log_parameters = packed(coding.log_parameters)
        self.by_column = packed(coding.log_parameters_by_column())
        self.indicator_scaling = packed(coding.indicator_scaling)
        if levels is None:
            self.level_starts = self.feature_starts = np.zeros(1, np.uintp)
            self.embedding = self.whitening = self.readout = self.decoder = self.indicator_scaling[:0]
            return
        self.level_starts = _starts(levels.level_category)
        self.feature_starts = _starts(levels.feature_category)
        self.embedding = packed(levels.embedding)
        self.whitening = packed(levels.whitening)
        self.readout = packed(levels.readout)
        floors = PROBABILITY_FLOOR * levels.priors.sqrt()
        self.decoder = packed(torch.stack([levels.offsets, levels.priors.log(), levels.exponents, floors]))

    def encode(self, values: np.ndarray, known: np.ndarray) -> EncodedArrays:
        features, known_features = np.zeros((2, len(values), self.n_features), values.dtype)
        codes = np.zeros((len(values), len(self.level_starts) - 1), np.int32)
        kernels.encode(
            self.order,
            self.log_parameters,
            self.indicator_scaling,
            self.level_starts,
            self.feature_starts,
            self.embedding,
            values,
            known,
            features,
            known_features,
            codes,
        )
        return EncodedArrays(features, known_features, codes)

    def to_outputs(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        outputs = np.zeros(known.shape, known.dtype)
        kernels.to_outputs(
            self.order,
            self.level_starts,
            self.feature_starts,
            self.whitening,
            self.readout,
            self.decoder,
            float(DECODER_DF),
            known,
            points,
            outputs,
        )
        return outputs

    def decode_outputs(self, outputs: np.ndarray, known: np.ndarray) -> np.ndarray:
        fills = np.zeros(known.shape, known.dtype)
        kernels.decode(
            self.order,
            self.log_parameters,
            self.indicator_scaling,
            self.level_starts,
            known,
            outputs,
            fills,
        )
        return fills

    def decode(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        return self.decode_outputs(self.to_outputs(points, known), known)

    def decode_std(self, fills: np.ndarray, std: np.ndarray) -> np.ndarray:
        numbers, levels = np.split(self.order, [self.log_parameters.shape[1]])
        zero, step = self.indicator_scaling
        probabilities = (fills[:, levels] - zero) / step
        result = self.derivative(fills)
        result[:, numbers] *= std[:, : len(numbers)]
        result[:, levels] = step * np.sqrt(np.maximum(probabilities * (1 - probabilities), 1e-6))
        return result


def prepack_coding(
    coding: IdentityCoding, of_features: PrepackedIdentityCoding
) -> PrepackedIdentityCoding | None:
    """A coding on arrays, or None if it has no kernel. The features' coding tells their dtype."""
    if not isinstance(coding, Coding):
        return of_features
    if coding.levels is None or isinstance(coding.levels, TargetEncoding):
        return PrepackedCoding(coding, coding.levels, of_features.dtype)
    return None


def _starts(categories: Tensor) -> np.ndarray:
    """Where each category's run starts in a sorted tensor of categories, and where the last one ends."""
    return np.r_[0, to_array(categories.bincount().cumsum(0))].astype(np.uintp)
