"""Draw docs/images/method.png: each kind of neuron on one planted table, and a row that it fills."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import conveyor
from conveyor.plots import first_curve

PATH = Path(__file__).resolve().parent.parent / "docs" / "images" / "method.png"
METHODS: tuple[Any, ...] = ("linear", "quasilinear", "soc", "soft")
_KNOWN = -0.35


@torch.no_grad()
def main() -> None:
    generator = torch.Generator().manual_seed(0)
    t = 2 * torch.rand(500, generator=generator) - 1
    x = torch.stack([1.3 * t + 0.6 * (4 * t).sin(), 0.8 * t**3 + 0.45 * (2.5 * t).cos()], 1)
    x += (0.045 - 0.03 * t[:, None]) * torch.randn(x.shape, generator=generator)
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    for panel, method in zip(figure.subplots(1, 4, sharex=True, sharey=True), METHODS, strict=True):
        options = {"nodes": 16, "warp": False} if method == "soft" else {"shrinkage": 0}
        model = conveyor.fit(x, method, 1, scale=1, **options)  # type: ignore[arg-type]
        points, weights = first_curve(model, x)
        panel.scatter(*x.T, s=5, color="#9fb3c8", linewidths=0)
        panel.plot(*points.T, "o-" if weights.any() else "-", color="#1864ab", ms=4)
        panel.axvline(_KNOWN, color="#d9480f", linestyle=":")
        panel.plot(*model(torch.tensor([_KNOWN, torch.nan])), "o", color="#d9480f")
        panel.set(title=method, xticks=[], yticks=[], xlabel="a known column")
    figure.axes[0].set_ylabel("a column with a gap")
    figure.savefig(PATH, dpi=100)


if __name__ == "__main__":
    main()
