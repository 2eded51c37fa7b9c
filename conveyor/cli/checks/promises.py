"""The promises about devices, each as a function that raises if it is broken.

Every result on the device is compared with the same model's on the CPU, or with a planted truth.
"""

import copy
import importlib
import tempfile
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from conveyor.exceptions import MissingExtraError
from conveyor.exporting.export import export
from conveyor.fitting.base.options import Method
from conveyor.fitting.fit import fit
from conveyor.imputer import ConveyorImputer
from conveyor.inference.batches import fill_batches
from conveyor.model.calculator import Calculator
from conveyor.runtime import gpu
from conveyor.storage import load, save

# In standard deviations. Devices add up in other orders, and a few rows then cross a tree's threshold.
_TOLERANCE = 1e-2
_TOLERANCE_IN_16_BITS = 0.2
_MAX_DIFFERING_SHARE = 0.005
_MAX_ERROR_OVER_MEANS = 0.75


class BrokenPromiseError(Exception):
    """A result is not what the manual says."""


class NotApplicableError(Exception):
    """A promise cannot be tried on this machine. The message says why."""


class Trial:
    """A planted table with categories, a logarithm and a sum, and its models, fitted when first needed."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        rng = np.random.default_rng(0)
        a, b, *noise = rng.normal(size=(5, 600))
        self.truth = pd.DataFrame(
            {
                "a": a,
                "b": b,
                "total": a + b,
                "step": 3.0 * (a > 0.3) + b + 0.1 * noise[0],
                "load": np.exp(2 * a + 0.3 * noise[1]),
                "ward": np.array(["north", "south", "east"])[
                    (b + 0.3 * noise[2] > 0.5).astype(int) + (a > 0)
                ],
            }
        )
        self.frame = self.truth.mask(rng.random(self.truth.shape) < 0.15)

    @cached_property
    def imputer(self) -> ConveyorImputer:
        return ConveyorImputer(effort="fast", options={"nodes": 4}).fit(self.frame)

    @cached_property
    def x(self) -> Tensor:
        """The table's rows, on the CPU."""
        return self.imputer.to_tensor(self.frame).float()

    @cached_property
    def on_cpu(self) -> Calculator:
        return copy.deepcopy(self.imputer.model_).float().requires_grad_(False)

    @cached_property
    def model(self) -> Calculator:
        return copy.deepcopy(self.on_cpu).to(self.device)

    @cached_property
    def layers_on_cpu(self) -> Calculator:
        """A model of Carleman layers, of the usual size."""
        imputer = ConveyorImputer("carleman", factors=4, options={"nodes": 4}).fit(self.frame)
        return imputer.model_.float().requires_grad_(False)

    @cached_property
    def layers(self) -> Calculator:
        return copy.deepcopy(self.layers_on_cpu).to(self.device)

    @cached_property
    def quasilinear_on_cpu(self) -> Calculator:
        return fit(self.x, "quasilinear", factors=4, shrinkage=0.05).requires_grad_(False)

    @cached_property
    def student(self) -> Calculator:
        return _tuning().distil(self.model, self.rows, dimensions=16, steps=200).requires_grad_(False)

    @property
    def rows(self) -> Tensor:
        return self.x.to(self.device)

    def expect_agreement(self, result: Tensor, expected: Tensor, tolerance: float = _TOLERANCE) -> None:
        distances = (result.detach().cpu() - expected.detach().cpu()).abs() / self.on_cpu.deviation
        share = 1 - float((distances <= tolerance).float().mean())
        _expect(share <= _MAX_DIFFERING_SHARE, f"{share:.1%} of the cells differ")

    def expect_good_fills(self, filled: Tensor) -> None:
        """Raise unless the first three columns' fills are clearly better than their means."""
        truth = torch.tensor(self.truth.iloc[:, :3].to_numpy(np.float32))
        gaps = self.x[:, :3].isnan()
        errors = (filled.detach().cpu()[:, :3] - truth) / truth.std(0)
        ratio = float(errors[gaps].square().mean().sqrt())
        _expect(ratio < _MAX_ERROR_OVER_MEANS, f"the error is {ratio:.2f} of the mean's")


def fills(trial: Trial) -> None:
    """Fills agree with the CPU's, and known cells come back bit for bit"""
    filled = trial.model(trial.rows)
    _expect(filled.device == trial.device, f"the result is on {filled.device}")
    trial.expect_agreement(filled, trial.on_cpu(trial.x))
    known = ~trial.x.isnan()
    _expect(torch.equal(filled.cpu()[known], trial.x[known]), "known cells changed")


def uncertainty(trial: Trial) -> None:
    """Intervals, repair and draws work"""
    for end, expected in zip(trial.model.interval(trial.rows), trial.on_cpu.interval(trial.x), strict=True):
        trial.expect_agreement(end, expected)
    trial.expect_agreement(trial.model.repair(trial.rows).values, trial.on_cpu.repair(trial.x).values)
    trial.expect_good_fills(trial.model.sample(trial.rows, 5, torch.Generator().manual_seed(0)).mean(0))


def fitting(trial: Trial) -> None:
    """Every method fits, and so does the imputer"""
    rows = trial.rows[:, :3]
    for method in get_args(Method):
        model = fit(rows, method, factors=2, effort="fast")
        _expect(model.device == trial.device, f"a {method} model is on {model.device}")
        trial.expect_good_fills(model(rows))
    imputer = ConveyorImputer(effort="fast", device=str(trial.device))
    filled = imputer.fit_transform(trial.frame)
    trial.expect_good_fills(imputer.to_tensor(filled))


def batches(trial: Trial) -> None:
    """fill_batches keeps the order, with shared rows and as a pipeline"""
    for pipeline in (False, True):
        devices = [trial.device] * 2
        filled = fill_batches(trial.on_cpu, trial.x, devices=devices, batch_size=64, pipeline=pipeline)
        trial.expect_agreement(filled, trial.on_cpu(trial.x))


def streams(trial: Trial) -> None:
    """fill_batches waits for rows that the caller's stream is still making"""
    _require_cuda(trial)
    source = trial.rows
    rows = torch.zeros_like(source)
    busy = torch.ones(4096, 4096, device=trial.device)
    torch.cuda.synchronize(trial.device)
    with torch.cuda.stream(torch.cuda.Stream(trial.device)):
        for _ in range(20):
            busy @ busy
        filled = fill_batches(trial.model, rows.copy_(source))
    trial.expect_agreement(filled, trial.on_cpu(trial.x))


def gradients(trial: Trial) -> None:
    """A network trains through the layer, also under autocast"""
    layer = trial.imputer.to_module().to(trial.device).requires_grad_()
    with torch.autocast(trial.device.type, torch.bfloat16):
        layer(trial.rows).square().mean().backward()
    gradients = [parameter.grad for parameter in layer.parameters()]
    _expect(
        all(g is not None and g.isfinite().all() for g in gradients), "a gradient is absent or not finite"
    )


def data_parallel(trial: Trial) -> None:
    """DataParallel shares the rows among GPUs"""
    _require_cuda(trial)
    if torch.cuda.device_count() < 2:
        raise NotApplicableError("needs two GPUs")
    model = copy.deepcopy(trial.on_cpu).to("cuda:0")
    trial.expect_agreement(nn.DataParallel(model)(trial.x.to("cuda:0")), trial.on_cpu(trial.x))


def finetuning(trial: Trial) -> None:
    """Fine-tuning runs"""
    model = copy.deepcopy(trial.model).requires_grad_()
    trial.expect_good_fills(_tuning().finetune(model, trial.rows, epochs=1, steps_per_epoch=5)(trial.rows))


def distilling(trial: Trial) -> None:
    """A distilled model fills well, also in 16 bits"""
    trial.expect_good_fills(trial.student(trial.rows))
    with torch.autocast(trial.device.type, torch.bfloat16):
        trial.expect_good_fills(trial.student(trial.rows))


def fused_kernels(trial: Trial) -> None:
    """The fused kernels run, and agree with the CPU, also in 16 bits"""
    _require_cuda(trial)
    if not gpu.has_triton():
        raise NotApplicableError("needs Triton")
    for on_cpu in (trial.layers_on_cpu, trial.quasilinear_on_cpu):
        trial.expect_agreement(copy.deepcopy(on_cpu).to(trial.device)(trial.rows), on_cpu(trial.x))
    with torch.autocast("cuda", torch.float16):
        filled = trial.layers(trial.rows)
    trial.expect_agreement(filled, trial.layers_on_cpu(trial.x), _TOLERANCE_IN_16_BITS)
    _expect(not gpu.has_failed(trial.device), "a kernel failed, and torch's operations took its place")
    _expect(gpu.has_passed(trial.rows.device), "no kernel ran")


def no_waiting(trial: Trial) -> None:
    """After its first call, a model of layers never makes the host wait"""
    _require_cuda(trial)
    rows = trial.rows
    trial.layers(rows)
    mode = torch.cuda.get_sync_debug_mode()
    torch.cuda.set_sync_debug_mode("error")
    try:
        trial.layers(rows)
    finally:
        torch.cuda.set_sync_debug_mode(mode)


def graph_capture(trial: Trial) -> None:
    """A model of layers can be captured in a CUDA graph"""
    _require_cuda(trial)
    rows = trial.rows.flip(0)
    trial.layers(rows)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(trial.device), torch.cuda.graph(graph, stream=torch.cuda.Stream(trial.device)):
        filled = trial.layers(rows)
    rows.copy_(trial.rows)
    graph.replay()
    trial.expect_agreement(filled, trial.layers_on_cpu(trial.x))


def saving(trial: Trial) -> None:
    """A saved model and an exported program give the same fills"""
    with tempfile.TemporaryDirectory() as folder:
        save(trial.model, Path(folder, "model"))
        trial.expect_agreement(load(Path(folder, "model"))(trial.x), trial.on_cpu(trial.x))
        export(trial.model, Path(folder, "model.pt2"))
        program = torch.export.load(Path(folder, "model.pt2")).module()
    trial.expect_agreement(program(trial.rows), trial.on_cpu(trial.x))


def compiling(trial: Trial) -> None:
    """torch.compile makes one graph with Inductor"""
    compiled = torch.compile(trial.model, fullgraph=True, dynamic=True)
    trial.expect_agreement(compiled(trial.rows), trial.on_cpu(trial.x))


PROMISES: list[Callable[[Trial], None]] = [
    fills,
    uncertainty,
    fitting,
    batches,
    streams,
    gradients,
    data_parallel,
    finetuning,
    distilling,
    fused_kernels,
    no_waiting,
    graph_capture,
    saving,
    compiling,
]


def _expect(condition: bool, otherwise: str) -> None:
    if not condition:
        raise BrokenPromiseError(otherwise)


def _require_cuda(trial: Trial) -> None:
    if trial.device.type != "cuda":
        raise NotApplicableError("only for CUDA")


def _tuning() -> ModuleType:
    try:
        return importlib.import_module("conveyor.tuning")
    except MissingExtraError:
        raise NotApplicableError("needs the train extra") from None
