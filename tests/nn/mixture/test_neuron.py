"""The mixture neuron against a slow reference that takes one row and one node at a time."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t
from support import normal, punch, same

from conveyor.core.batch import Batch
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.converters import WarpConverters
from conveyor.nn.mixture.full_covariance import FullCovariance
from conveyor.nn.mixture.low_rank_covariance import LowRankCovariance
from conveyor.nn.mixture.neuron import MixtureNeuron, leave_one_out
from conveyor.nn.mixture.summator import MixtureSummator

N = 6
DF = 5


@pytest.fixture(params=["full", "low rank"])
def planted(request):
    """A neuron, and each node's centre, covariance and prior."""
    if request.param == "full":
        roots = 0.3 * normal(2, N, N).tril() + torch.eye(N)
        covariance = FullCovariance(roots)
        covariances = (roots @ roots.mT).inverse()
    else:
        loadings = normal(2, N)
        log_noise = 0.3 * normal(N, seed=1)
        covariance = LowRankCovariance(loadings, log_noise)
        covariances = (loadings.T @ loadings + log_noise.exp().diag())[None]
    nodes = normal(len(covariances), 3, N, seed=2)
    log_prior = normal(len(covariances), 3, seed=3)
    zeros = torch.zeros(N, dtype=torch.float64)
    straight = WarpConverters(
        zeros, zeros + 1, zeros, zeros + 1, torch.stack([zeros - 99, zeros + 99]), False
    )
    neuron = MixtureNeuron.from_weights(
        MixtureSummator(nodes, log_prior, covariance, zeros[0], DF), straight
    )
    parts = (nodes.flatten(0, 1), covariances.repeat_interleave(3, 0), log_prior.flatten().softmax(0))
    return neuron.requires_grad_(False), list(zip(*(part.numpy() for part in parts), strict=True))


def slowly(row, nodes):
    """The row filled, and the density of its known cells."""
    o = ~np.isnan(row)
    weights = [p * multivariate_t(y[o], s[np.ix_(o, o)], DF).pdf(row[o]) for y, s, p in nodes]
    means = [y + s[:, o] @ np.linalg.solve(s[np.ix_(o, o)], (row - y)[o]) for y, s, _ in nodes]
    return np.average(means, 0, weights), sum(weights)


def gappy_rows():
    x = punch(normal(12, N, seed=4), 0.3)
    return x[(~x.isnan()).sum(1) > 1]


def test_fills_are_the_mixtures_conditional_means(planted):
    neuron, nodes = planted
    x = gappy_rows()
    expected = torch.tensor(np.array([slowly(row, nodes)[0] for row in x.numpy()]))
    same(neuron(x), expected, 1e-9)
    same(Conveyor([neuron])(x), expected, 1e-9)


def test_a_cell_is_scored_as_if_it_were_hidden(planted):
    neuron, nodes = planted
    x = gappy_rows()[:4]
    means, _, log_density, _ = leave_one_out(neuron, Batch.from_nan(x), ~x.isnan()).unbind(1)
    for i, j in (~x.isnan()).nonzero().tolist():
        without = x[i].numpy().copy()
        without[j] = np.nan
        filled, density = slowly(without, nodes)
        assert means[i, j] == pytest.approx(filled[j])
        assert log_density[i, j] == pytest.approx(np.log(slowly(x[i].numpy(), nodes)[1] / density))
