"""The student's optimiser. It gets further than Adam does in three times the steps."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _MEMORY_OF_AXES = 0.9, 0.99, 0.9
_MEASURE_EVERY, _TURN_EVERY, _EARLY = 4, 20, (1, 5)
# Along a longer side, the rotation would cost more than the step.
_LONGEST_TURNED = 512


class Soap(torch.optim.Optimizer):
    """Adam in the principal axes of each layer's gradients G (Vyas et al., 2024).

        W ← W - rate · A Adam(Aᵀ G B) Bᵀ,    with A and B the eigenvectors of mean G Gᵀ and mean Gᵀ G

    Args:
        layers: each with `params`, which make one matrix W when they are joined along its `axis`.
    """

    def __init__(self, layers: Iterable[dict[str, Any]], rate: float) -> None:
        super().__init__(layers, {"lr": rate})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure and closure()
        with torch.no_grad():
            for layer in self.param_groups:
                parameters, axis = layer["params"], layer["axis"]
                gradient = torch.cat(_blocks((own.grad for own in parameters), axis), axis)
                move, blocks = _move(self.state[parameters[0]], gradient), _blocks(parameters, axis)
                moves = move.split([own.shape[axis] for own in blocks], axis)
                torch._foreach_add_(blocks, moves, alpha=-layer["lr"])
        return loss


def _blocks(tensors: Iterable[Tensor], axis: int) -> list[Tensor]:
    """Views of vectors, matrices and stacks of matrices, as matrices."""
    matrices = (own.unsqueeze(axis) if own.ndim == 1 else own for own in tensors)
    return [block for own in matrices for block in own.view(-1, *own.shape[-2:])]


def _turned(matrix: Tensor, axes: dict[int, Tensor], back: bool = False) -> Tensor:
    if 0 in axes:
        matrix = (axes[0] if back else axes[0].T) @ matrix
    return matrix @ (axes[1].T if back else axes[1]) if 1 in axes else matrix


def _move(state: dict[str, Any], gradient: Tensor) -> Tensor:
    if not state:
        sides = {k: size for k, size in enumerate(gradient.shape) if size <= _LONGEST_TURNED}
        state.update(step=0, axes={}, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["grams"] = {k: gradient.new_zeros(size, size) for k, size in sides.items()}
    state["step"] = step = state["step"] + 1
    if step % _MEASURE_EVERY == 0 or step < _TURN_EVERY:
        for side, gram in state["grams"].items():
            gram.addmm_(own := gradient.T if side else gradient, own.T, beta=_MEMORY_OF_AXES)
    if step % _TURN_EVERY == 0 or step in _EARLY:
        mean = _turned(state["mean"], state["axes"], back=True)
        state["axes"] = {side: _principal_axes(gram) for side, gram in state["grams"].items()}
        state["mean"] = _turned(mean, state["axes"])
    gradient = _turned(gradient, state["axes"])
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM) / (1 - _MOMENTUM**step)
    square = state["square"].lerp_(gradient.square(), 1 - _MEMORY) / (1 - _MEMORY**step)
    return _turned(mean / (square.sqrt() + 1e-9), state["axes"], back=True)


def _principal_axes(gram: Tensor) -> Tensor:
    # MPS has no eigh, and in float32 it may fail to converge on a matrix of low rank.
    return torch.linalg.eigh(gram.cpu().double()).eigenvectors.to(gram.dtype).to(gram.device)
