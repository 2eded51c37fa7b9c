"""The options of `conveyor.fit` that shape a neuron."""

from dataclasses import dataclass
from typing import Literal, get_origin, get_type_hints

from conveyor.validation import check_at_least, check_choice

Method = Literal["auto", "carleman", "linear", "quasilinear", "soc", "soft"]
Effort = Literal["fast", "balanced", "thorough"]


@dataclass(frozen=True)
class NeuronOptions:
    """Further keyword options of `conveyor.fit`. A method ignores those that are not its own.

    Args:
        width: the neurons in each Carleman layer. None is 128, or 64 at fast effort.
        dimensions: of a linear (any) or quasilinear (up to 3) neuron.
        offset: whether a linear neuron has the offset b.
        orthogonalise: refit the paper's factors on the filled table (§1.3).
        tolerance: ε. A line's iterations halt when Φ falls by less than this share.
        target: δ. They also halt when Φ is below this.
        max_steps: the most iterations for one line, or one level of a broken line.
        converters: what a quasilinear or soc neuron's curve is made of. "broken_line" keeps a
            soc neuron unsmoothed.
        extrapolation: how polynomial and spline converters go on past the data.
        nodes: the functions in a converter, the vertices of a broken line, or the most nodes of a
            mixture, where 1 gives a linear regression. None suits them to the table.
        smoothing: α, the weight of a converter's roughness in (2.5).
        stretching: λ in (4.6), for a curve of unit length in t, whatever its number of vertices.
        bending: μ in (4.6), likewise.
        annealing: how many times stiffer a broken line starts than it ends (§4.3).
        split: whether a broken line is refined in all its segments, or only in the long ones (§4.4).
        closed: whether a self-organising curve, or that of a mixture's nodes, is a loop.
        warp: whether mixtures even out skewed columns. None tries both.
    """

    dimensions: int = 1
    offset: bool = True
    orthogonalise: bool = False
    tolerance: float = 1e-4
    target: float = 0.0
    max_steps: int = 100
    converters: Literal["carleman", "polynomial", "spline", "broken_line"] = "carleman"
    extrapolation: Literal["tangent", "carleman"] = "tangent"
    nodes: int | None = None
    smoothing: float = 0.01
    stretching: float = 1e-4
    bending: float = 1e-7
    annealing: float = 100.0
    split: Literal["all", "long"] = "all"
    closed: bool = False
    warp: bool | None = None
    width: int | None = None

    def __post_init__(self) -> None:
        for name, kind in get_type_hints(NeuronOptions).items():
            if get_origin(kind) is Literal:
                check_choice(name, getattr(self, name), kind)
        for name in ("tolerance", "target", "smoothing", "stretching", "bending"):
            check_at_least(name, getattr(self, name), 0.0)
        check_at_least("annealing", self.annealing, 1.0)
        for name in ("dimensions", "max_steps", "nodes", "width"):
            check_at_least(name, getattr(self, name), 1)
