"""Fitting the decoder that turns a category's filled features into its levels' logits."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.model.preprocessing.levels import DECODER_DF, TargetEncoding

MAX_DUMMY_LEVELS = 6
"""The most levels that a dummy-coded category has. A larger one is target-encoded."""

_EM_STEPS = 6


class DecoderData(NamedTuple):
    """One category's features in held-out cells, as filled and as they truly are. Each is (cells, k)."""

    fills: Tensor
    truth: Tensor


class _Decoder(NamedTuple):
    """One category's share of the arguments of `TargetEncoding`."""

    whitening: Tensor
    readout: Tensor
    offsets: Tensor
    exponents: Tensor


def dummy_points(prior: Tensor) -> Tensor:
    """Centred dummy coding: the points (levels, levels - 1) for levels with these shares."""
    return (torch.ones_like(prior).diag() - prior)[:, 1:]


def build_encoding(
    points: Sequence[Tensor], priors: Sequence[Tensor], data: Sequence[DecoderData] | None
) -> TargetEncoding:
    """The encoding of categories whose levels lie at `points`, each (levels, k), and have these shares."""
    decoders = []
    for c, (category_points, prior) in enumerate(zip(points, priors, strict=True)):
        if len(prior) <= MAX_DUMMY_LEVELS:
            decoders.append(_dummy_decoder(prior))
        else:
            no_cells = DecoderData(category_points[:0], category_points[:0])
            decoders.append(_discriminant_decoder(category_points, prior, data[c] if data else no_cells))
    return _joined(points, priors, decoders)


def with_dummies(encoding: TargetEncoding, categories: Collection[int]) -> TargetEncoding:
    """The encoding with these categories dummy-coded, and the others as they were."""
    points = []
    priors = []
    decoders = []
    for c in range(encoding.count):
        levels = encoding.level_category == c
        features = encoding.feature_category == c
        priors.append(encoding.priors[levels])
        if c in categories:
            points.append(dummy_points(priors[c]))
            decoders.append(_dummy_decoder(priors[c]))
        else:
            points.append(encoding.embedding[levels][:, features])
            whitening = encoding.whitening[features][:, features]
            readout = encoding.readout[features][:, levels]
            decoders.append(
                _Decoder(whitening, readout, encoding.offsets[levels], encoding.exponents[levels])
            )
    return _joined(points, priors, decoders)


def _joined(
    points: Sequence[Tensor], priors: Sequence[Tensor], decoders: Sequence[_Decoder]
) -> TargetEncoding:
    whitenings, readouts, offsets, exponents = zip(*decoders, strict=True)
    categories = torch.arange(len(points), device="cpu")
    n_levels, n_features = torch.tensor(
        [category_points.shape for category_points in points], device="cpu"
    ).T
    encoding = TargetEncoding(
        level_category=categories.repeat_interleave(n_levels),
        feature_category=categories.repeat_interleave(n_features),
        embedding=torch.block_diag(*points),
        whitening=torch.block_diag(*whitenings),
        readout=torch.block_diag(*readouts),
        offsets=torch.cat(offsets),
        priors=torch.cat([*priors]),
        exponents=torch.cat(exponents),
        count=len(points),
    )
    return encoding.to(priors[0].device)


def _dummy_decoder(prior: Tensor) -> _Decoder:
    """Reads the fills as probabilities. The first level, which has no feature, gets what is left."""
    identity = prior.new_ones(len(prior) - 1).diag()
    readout = torch.cat([-identity.sum(1, True), identity], 1)
    return _Decoder(torch.zeros_like(identity), readout, offsets=prior, exponents=torch.zeros_like(prior))


def _discriminant_decoder(points: Tensor, prior: Tensor, data: DecoderData) -> _Decoder:
    """Linear discriminant analysis under the model fill = truth A + noise.

    The noise is Student's t, fitted by EM. A level whose rows all lie in one fold has no point there, and
    under least squares its few cells would blur all the other levels.

    Two pseudo-cells stand for a fill that is half right, so that it also works without any data.
    """
    fills, truth = data
    k = points.shape[1]
    pseudo_gram = 2 * (points.T * prior) @ points + 1e-6 * points.new_ones(k).diag()
    weights = torch.ones_like(fills[:, :1])
    for _ in range(_EM_STEPS):
        weighted = (weights * truth).T
        slope = torch.linalg.solve(weighted @ truth + pseudo_gram, weighted @ fills + pseudo_gram / 2)
        residuals = fills - truth @ slope
        scatter = ((weights * residuals).T @ residuals + pseudo_gram / 4) / (len(truth) + 2)
        whitening = torch.linalg.cholesky(scatter).inverse().T
        weights = (DECODER_DF + k) / (DECODER_DF + (residuals @ whitening).square().sum(1, True))
    centres = points @ slope @ whitening
    exponents = torch.full_like(prior, (DECODER_DF + k) / 2)
    return _Decoder(whitening, -2 * whitening @ centres.T, centres.square().sum(1), exponents)
