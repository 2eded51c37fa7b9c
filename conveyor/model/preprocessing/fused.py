"""The GPU kernels of `Coding`. Importing this registers them. See `kernels.gpu.coding` for the tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.model.preprocessing.coding import Coding
from conveyor.model.preprocessing.levels import DECODER_DF, PROBABILITY_FLOOR, TargetEncoding
from conveyor.runtime import gpu, registry


class _FusedCoding:
    """What encoding and decoding share."""

    def __init__(self, coding: Coding) -> None:
        self.coding = coding
        self.levels = coding.levels if isinstance(coding.levels, TargetEncoding) else None
        self.tensors = [coding.order, *coding.buffers()]
        self.of_columns = [
            tensor.contiguous()
            for tensor in (coding.order, coding.log_parameters, coding.indicator_scaling)
        ]

    def _starts(self) -> Tensor:
        """Where each category's levels and its features start, and where the last ones end: (2, C + 1)."""
        device = self.coding.order.device
        if self.levels is None:
            return gpu.constant(((0,), (0,)), torch.int32, device)
        bounds = gpu.constant(tuple(range(self.levels.count + 1)), torch.int64, device)
        categories = (self.levels.level_category, self.levels.feature_category)
        return torch.stack([torch.searchsorted(each, bounds, out_int32=True) for each in categories])

    def _of_levels(self, name: str) -> Tensor:
        """A matrix of the categories' encoding, which is empty if there are none."""
        if self.levels is None:
            return self.coding.indicator_scaling
        matrix: Tensor = getattr(self.levels, name)
        return matrix.contiguous()


class FusedEncoding(_FusedCoding):
    """The `GpuKernel` of `Coding.encode`."""

    def __call__(self, batch: Batch) -> Batch:
        from conveyor.kernels.gpu.coding import encode

        rows = (batch.values.contiguous(), batch.known.contiguous())
        values, known = encode(*rows, *self.of_columns, self._starts(), self._of_levels("embedding"))
        return Batch(values, known)

    def trial(self, torch_form: Callable[..., Any], like: Tensor) -> tuple[Tensor, Tensor]:
        cells, gaps = gpu.trial_rows(len(self.coding.order), like)
        batch = Batch.complete(cells).hide(gaps)
        return torch.stack(self(batch)[:2]), torch.stack(torch_form(batch)[:2])


class FusedDecoding(_FusedCoding):
    """The `GpuKernel` of `Coding.decode`."""

    def __call__(self, points: Tensor) -> Tensor:
        from conveyor.kernels.gpu.coding import decode

        levels = self.levels
        if levels is None:
            decoder = self.coding.indicator_scaling
        else:
            decoder = torch.stack([levels.offsets, levels.priors, levels.exponents])
        of_levels = (self._starts(), self._of_levels("whitening"), self._of_levels("readout"), decoder)
        return decode(points.contiguous(), *self.of_columns, *of_levels, DECODER_DF, PROBABILITY_FLOOR)

    def trial(self, torch_form: Callable[..., Any], like: Tensor) -> tuple[Tensor, Tensor]:
        points, _ = gpu.trial_rows(self.coding.n_features, like)
        return self(points), torch_form(points)


def _suits_kernels(coding: Coding, rows: Tensor, width: int) -> bool:
    has_known_encoding = coding.levels is None or isinstance(coding.levels, TargetEncoding)
    has_one_dtype = all(buffer.dtype == rows.dtype for buffer in coding.buffers())
    return has_known_encoding and has_one_dtype and rows.shape[1:] == (width,)


@registry.register_gpu(Coding, "encode")
def _encoding(coding: Coding, rows: Tensor) -> FusedEncoding | None:
    return FusedEncoding(coding) if _suits_kernels(coding, rows, len(coding.order)) else None


@registry.register_gpu(Coding, "decode")
def _decoding(coding: Coding, rows: Tensor) -> FusedDecoding | None:
    return FusedDecoding(coding) if _suits_kernels(coding, rows, coding.n_features) else None
