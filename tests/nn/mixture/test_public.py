"""`MixtureNeuron` as a user builds it."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from seeds import SEED
from support import curve, error, normal, punch, same

import conveyor
from conveyor.nn import CarlemanLayer, Conveyor, MixtureNeuron


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(SEED)
        yield


def random_mixture(n, components):
    neuron = MixtureNeuron(n, components, df=5).double()
    for parameter in neuron.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return neuron


def test_log_prob_is_scipys_density_of_the_known_cells():
    neuron = random_mixture(4, components=3)
    summator = neuron.summator.requires_grad_(False)
    roots = summator.covariance.roots.tril()
    covariances = (roots @ roots.mT).inverse().numpy()
    x = punch(normal(20, 4), 0.4)
    x = x[~x.isnan().all(1)]
    for row, log_prob in zip(x.numpy(), neuron.log_prob(x), strict=True):
        known = ~np.isnan(row)
        by_component = [
            scipy.stats.multivariate_t(mean[0, known], covariance[known][:, known], df=5).logpdf(row[known])
            for mean, covariance in zip(summator.means.numpy(), covariances, strict=True)
        ]
        expected = scipy.special.logsumexp(by_component + summator.log_prior[:, 0].log_softmax(0).numpy())
        assert float(log_prob) == pytest.approx(expected, abs=1e-9)


def test_a_row_without_known_cells_has_probability_one():
    log_prob = random_mixture(3, components=2).log_prob(torch.full((2, 5, 3), torch.nan))
    same(log_prob, torch.zeros(2, 5).double(), 1e-9)


def test_a_warped_density_integrates_to_one():
    neuron = conveyor.fit_neurons(MixtureNeuron(1, components=2, warp=True).double(), normal(500, 1).exp())
    grid = torch.linspace(-14, 14, 20_001).double().sinh()
    area = torch.trapezoid(neuron.log_prob(grid[:, None]).detach().exp(), grid)
    assert float(area) == pytest.approx(1, abs=1e-3)


def test_the_gradients_of_log_prob_are_right():
    neuron = random_mixture(3, components=2)
    gaps = punch(normal(6, 3), 0.3).isnan()

    def log_prob(rows, *_):
        return neuron.log_prob(rows.masked_fill(gaps, torch.nan))

    summator = neuron.summator
    weights = (summator.means, summator.log_prior, summator.covariance.roots)
    assert torch.autograd.gradcheck(log_prob, (normal(6, 3).requires_grad_(), *weights))


@pytest.mark.parametrize("components", [1, 3, 8])
def test_em_leaves_gradient_ascent_little_to_gain(components):
    x = punch(normal(2000, 3) + 4 * (normal(2000, 1, seed=1) > 0))
    neuron = conveyor.fit_neurons(MixtureNeuron(3, components).double(), x)
    assert neuron.components == components
    by_em = neuron.log_prob(x).mean().item()
    optimiser = torch.optim.Adam(neuron.parameters(), 0.01)
    for _ in range(30):
        optimiser.zero_grad()
        (-neuron.log_prob(x).mean()).backward()
        optimiser.step()
    assert neuron.log_prob(x).mean().item() == pytest.approx(by_em, abs=0.03)


def test_components_follow_a_curve_in_any_units():
    truth = curve(1000)
    x = punch(truth)
    one, many = (conveyor.fit_neurons(Conveyor([MixtureNeuron(5, count)]), x) for count in (1, 12))
    assert error(many(x), x, truth) < 0.6 * error(one(x), x, truth)


def test_the_default_model_is_made_of_them():
    model = conveyor.fit(punch(curve(200)), effort="fast")
    assert {type(neuron) for neuron in model.neurons} == {MixtureNeuron}


def test_a_state_dict_restores_the_options():
    x = punch(curve(200)).float()
    saved = conveyor.fit_neurons(MixtureNeuron(5, 2, df=4, warp=True), x)
    loaded = MixtureNeuron(5, 2)
    loaded.load_state_dict(saved.state_dict())
    same(loaded.log_prob(x), saved.log_prob(x))


@pytest.mark.parametrize(
    ("kind", "own"),
    [(MixtureNeuron, {"components", "log_prob"}), (CarlemanLayer, {"width", "linear_steps", "shortcut"})],
)
def test_it_shows_only_what_is_meant_for_a_user(kind, own):
    shown = {name for name in dir(kind(3)) if not name.startswith("_")} - set(dir(torch.nn.Module()))
    assert shown == {"summator", "converters", "in_features", "from_weights"} | own
