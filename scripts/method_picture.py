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


def draw_tree_panel(panel: Any, generator: torch.Generator) -> None:
    """Draw a step function, a line's fills of it, and the fills with trees on the line's residuals."""
    known = 3 * torch.rand(500, generator=generator) - 1.5
    grid = torch.linspace(-1.5, 1.5, 400)
    steps = 0.15 * known + 0.5 * (known > -0.8) - 0.35 * (known > 0.2) + 0.4 * (known > 0.9) - 0.4
    x = torch.stack([known, steps + 0.03 * torch.randn(500, generator=generator)], 1)
    queries = torch.stack([grid, grid * torch.nan], 1)
    line = conveyor.fit(x, "soft", nodes=1, warp=False)
    model = conveyor.fit(x, "auto", nodes=1, warp=False)
    panel.scatter(*x.T, s=5, color="#9fb3c8", linewidths=0)
    panel.plot(*line(queries).T, "--", color="#1864ab", linewidth=1)
    panel.plot(*model(queries).T, color="#1864ab")
    panel.axvline(_KNOWN, color="#d9480f", linestyle=":")
    panel.plot(*model(torch.tensor([_KNOWN, torch.nan])), "o", color="#d9480f")
    panel.set(title="boosted trees, on a line", xlabel="a known column")


@torch.no_grad()
def main() -> None:
    generator = torch.Generator().manual_seed(0)
    t = 2 * torch.rand(500, generator=generator) - 1
    x = torch.stack([1.3 * t + 0.6 * (4 * t).sin(), 0.8 * t**3 + 0.45 * (2.5 * t).cos()], 1)
    x += (0.045 - 0.03 * t[:, None]) * torch.randn(x.shape, generator=generator)
    figure = Figure(figsize=(12.5, 2.9), layout="constrained")
    *panels, last = figure.subplots(1, 5, sharex=True, sharey=True)
    for panel, method in zip(panels, METHODS, strict=True):
        options = {"nodes": 16, "warp": False} if method == "soft" else {"shrinkage": 0}
        model = conveyor.fit(x, method, 1, scale=1, **options)  # type: ignore[arg-type]
        points, weights = first_curve(model, x)
        panel.scatter(*x.T, s=5, color="#9fb3c8", linewidths=0)
        panel.plot(*points.T, "o-" if weights.any() else "-", color="#1864ab", ms=4)
        panel.axvline(_KNOWN, color="#d9480f", linestyle=":")
        panel.plot(*model(torch.tensor([_KNOWN, torch.nan])), "o", color="#d9480f")
        panel.set(title=method, xticks=[], yticks=[], xlabel="a known column")
    draw_tree_panel(last, generator)
    figure.axes[0].set_ylabel("a column with a gap")
    figure.savefig(PATH, dpi=100)


if __name__ == "__main__":
    main()
