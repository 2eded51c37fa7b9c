import mpmath
import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline
from support import same

from conveyor.nn.paper.bases import Carleman, Hats, Polynomial, Spline


def printed_carleman(t, nodes, band, k):
    """Equation (2.6) as it stands, in 60 digits."""
    with mpmath.workdps(60):
        t = mpmath.mpf(t)
        band = mpmath.mpf(band)
        e = mpmath.exp(band * t)
        at = [mpmath.exp(band * mpmath.mpf(node)) for node in nodes]
        value = 2 * (e - at[k]) / (band * (e + at[k]) * (t - nodes[k]))
        for j, other in enumerate(at):
            if j != k:
                value *= (at[k] + other) * (e - other) / ((at[k] - other) * (e + other))
        return float(value)


@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-5)])
def test_carleman_equals_the_printed_formula(dtype, tolerance, differentiable):
    basis = Carleman.uniform(9)
    t = torch.tensor([-300, -1.7, -0.9, 1e-7, 0.252, 0.6, 1.01, 40], dtype=dtype)
    nodes = basis.nodes.tolist()
    expected = [
        [printed_carleman(position, nodes, basis.band, k) for position in t.tolist()] for k in range(9)
    ]
    same(basis.to(dtype)(t.requires_grad_(differentiable)), torch.tensor(expected, dtype=dtype), tolerance)


def test_carleman_is_cardinal_and_differentiable_on_its_nodes():
    basis = Carleman.uniform(7)
    same(basis(basis.nodes), torch.eye(7, dtype=torch.float64), 1e-12)
    assert torch.autograd.gradcheck(basis, torch.cat([basis.nodes, basis.nodes + 0.0088]).requires_grad_())


def test_splines_equal_scipys_and_go_on_by_tangents():
    scipys = BSpline(-1 + 0.4 * np.arange(-3, 9), np.eye(8), 3)
    t = np.linspace(-1, 1, 41)
    np.testing.assert_allclose(Spline(8)(torch.tensor(t)).T, scipys(t), atol=1e-12)
    np.testing.assert_allclose(
        Spline(8)(torch.tensor([3.0]).double())[:, 0], scipys(1) + 2 * scipys(1, 1), atol=1e-12
    )


def test_polynomials_go_on_by_tangents():
    same(Polynomial(4)(torch.tensor([0.5, 3.0])).T, torch.tensor([[1, 0.5, 0.25, 0.125], [1, 3, 5, 7]]))


def test_hats_interpolate_as_numpy_does():
    heights = np.array([3.0, -1, 4, 1, 5])
    t = np.linspace(-1, 1, 23)
    np.testing.assert_allclose(
        heights @ Hats(5)(torch.tensor(t)).numpy(), np.interp(t, np.linspace(-1, 1, 5), heights)
    )
