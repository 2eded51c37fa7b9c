"""SOAP, the optimiser for Carleman layers, which needs far fewer steps for them than Adam does."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from conveyor.nn.layers import CarlemanLayer

_BETA_1 = 0.9
_BETA_2 = 0.99
_GRAM_DECAY = 0.9
# In steps: how often the Gram matrices are updated, and how often their eigenvectors are.
_GRAM_PERIOD = 4
_EIGEN_PERIOD = 20
_EARLY_EIGEN_STEPS = (1, 5)
# Along a longer side, the rotation would cost more than the step.
_MAX_ROTATED_SIZE = 512

_LEFT, _RIGHT = 0, 1


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbasis of each layer's gradients G (Vyas et al., 2024).

        W ← W - lr · A Adam(Aᵀ G B) Bᵀ,    with A and B the eigenvectors of mean G Gᵀ and mean Gᵀ G

    Args:
        layers: each with `params`, which make one matrix W when they are joined along its `axis`.
    """

    def __init__(self, layers: Iterable[dict[str, Any]], lr: float) -> None:
        super().__init__(layers, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for layer in self.param_groups:
                parameters = layer["params"]
                if any(parameter.grad is None for parameter in parameters):
                    continue
                axis = layer["axis"]
                gradient = torch.cat(_as_matrices((parameter.grad for parameter in parameters), axis), axis)
                direction = _direction(self.state[parameters[0]], gradient)
                blocks = _as_matrices(parameters, axis)
                pieces = direction.split([block.shape[axis] for block in blocks], axis)
                for block, piece in zip(blocks, pieces, strict=True):
                    block.add_(piece, alpha=-layer["lr"])
        return loss


def has_layers(model: nn.Module) -> bool:
    return any(isinstance(module, CarlemanLayer) for module in model.modules())


def parameter_groups(model: nn.Module) -> list[dict[str, Any]]:
    """A model's trainable parameters for `Soap`: a matrix for each part of a layer, and any other alone."""
    groups: list[tuple[list[nn.Parameter], int]] = []
    for layer in model.modules():
        if isinstance(layer, CarlemanLayer):
            groups += [([step.weights, step.offsets], 0) for step in layer.linear_steps]
            groups.append(([*layer.summator.parameters()], 1))
            groups.append(
                ([*layer.converters.parameters(), layer.shortcut.weights, layer.shortcut.offsets], 0)
            )
    grouped = {id(parameter) for parameters, _ in groups for parameter in parameters}
    groups += [([parameter], 0) for parameter in model.parameters() if id(parameter) not in grouped]
    trainable = [
        ([parameter for parameter in parameters if parameter.requires_grad], axis)
        for parameters, axis in groups
    ]
    return [{"params": parameters, "axis": axis} for parameters, axis in trainable if parameters]


def _as_matrices(tensors: Iterable[Tensor], axis: int) -> list[Tensor]:
    """Views of numbers, vectors, matrices and stacks of matrices, as matrices."""
    stacks = (tensor.view(-1).unsqueeze(axis) if tensor.ndim < 2 else tensor for tensor in tensors)
    return [matrix for stack in stacks for matrix in stack.view(-1, *stack.shape[-2:])]


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """A Adam(Aᵀ G B) Bᵀ, after a layer's state has taken in its gradient."""
    if not state:
        _initialise(state, gradient)
    state["step"] += 1
    step = state["step"]
    if step % _GRAM_PERIOD == 0 or step < _EIGEN_PERIOD:
        for side, gram in state["grams"].items():
            factor = gradient if side == _LEFT else gradient.T
            gram.addmm_(factor, factor.T, beta=_GRAM_DECAY)
    if step % _EIGEN_PERIOD == 0 or step in _EARLY_EIGEN_STEPS:
        momentum = _from_eigenbasis(state["mean"], state["bases"])
        state["bases"] = {side: _eigenvectors(gram) for side, gram in state["grams"].items()}
        state["mean"] = _to_eigenbasis(momentum, state["bases"])

    rotated = _to_eigenbasis(gradient, state["bases"])
    mean = state["mean"].lerp_(rotated, 1 - _BETA_1) / (1 - _BETA_1**step)
    square = state["square"].lerp_(rotated.square(), 1 - _BETA_2) / (1 - _BETA_2**step)
    return _from_eigenbasis(mean / (square.sqrt() + 1e-9), state["bases"])


def _initialise(state: dict[str, Any], gradient: Tensor) -> None:
    state["step"] = 0
    state["mean"] = torch.zeros_like(gradient)
    state["square"] = torch.zeros_like(gradient)
    state["bases"] = {}
    state["grams"] = {
        side: gradient.new_zeros(size, size)
        for side, size in enumerate(gradient.shape)
        if size <= _MAX_ROTATED_SIZE
    }


def _to_eigenbasis(matrix: Tensor, bases: dict[int, Tensor]) -> Tensor:
    """Aᵀ M B. A side without a basis is not rotated."""
    if _LEFT in bases:
        matrix = bases[_LEFT].T @ matrix
    if _RIGHT in bases:
        matrix = matrix @ bases[_RIGHT]
    return matrix


def _from_eigenbasis(matrix: Tensor, bases: dict[int, Tensor]) -> Tensor:
    """A M Bᵀ."""
    return _to_eigenbasis(matrix, {side: basis.T for side, basis in bases.items()})


def _eigenvectors(gram: Tensor) -> Tensor:
    # MPS has no eigh, and in float32 it may fail to converge on a matrix of low rank.
    return torch.linalg.eigh(gram.cpu().double()).eigenvectors.to(gram.dtype).to(gram.device)
