"""Fitting `PanelSmoother` on hidden cells, each of which first loses as many neighbours as real gaps lack."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.fitting.calibration.calibrate import FoldModel, calibrate
from conveyor.fitting.panel.residual_regression import ResidualRegression
from conveyor.fitting.panel.weights import HoldoutResiduals, fit_spreads, fit_weights
from conveyor.fitting.selection.candidates import Holdout
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.inputs import RawRows
from conveyor.nn.panel import smoother as kinds
from conveyor.nn.panel.interpolation import Interpolator, PanelIndex, SortedPanel
from conveyor.nn.panel.smoother import PanelInterpolators, PanelSmoother
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.columns import Columns
from conveyor.uncertainty.scores.error_patterns import find_gross_outliers

# Whatever the table's own gaps are like, new rows may have long ones, and may be wholly missing.
_LONG_RUNS, _LONG_RUN = 0.06, 8
_FEWEST_SILENT, _MOST_SILENT = 0.04, 0.5


class PanelSample(NamedTuple):
    """Some whole units of the table.

    Attributes:
        x: (rows, N), in the user's units, with NaN for a gap.
        numbers: (rows,), the rows' numbers in the table.
        keys: the columns that hold the unit or the time.
        optional: whether the neighbours are to be kept only if they help.
    """

    x: Tensor
    places: PanelIndex
    numbers: Tensor
    keys: list[int]
    optional: bool

    def without_gross_errors(self, wide: Tensor) -> "PanelSample":
        """A unit that is far out in most of its rows is left as it is. `wide` is as for `find_gross_outliers`."""
        gross = self.places.exceptions(find_gross_outliers(self.x, wide.to(self.x.device)).cpu().numpy())
        return self._replace(x=self.x.masked_fill(torch.from_numpy(gross).to(self.x.device), torch.nan))


class PanelInput(NamedTuple):
    """What `fit` takes for a table of units: its chunks, and a panel that is ready once they are read."""

    chunks: Iterable[RawRows]
    panel: Callable[[], PanelSample | None]


def fit_panel_smoother(
    panel: PanelSample,
    models: Sequence[tuple[Stages, Tensor]],
    columns: Columns,
    questions: int,
    robust: bool,
    seed: int,
) -> PanelSmoother | None:
    """
    Args:
        models: for some folds, a model of single rows, and a mask of the panel's rows that it has not seen.
        questions: the most copies of rows to hide cells in.
    """
    rng, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    rows, variable = columns.standardise(Batch.of(panel.x.to(columns.centre))), columns.variable
    coding, timeline = models[0][0].coding, SortedPanel(panel.places, None)
    cells, known = (
        own.cpu().numpy() for own in (coding.transform(rows.values) * rows.known, rows.known > 0)
    )
    voices = (
        ~torch.isin(columns.active, columns.active.new_tensor(panel.keys)) / variable.bincount()[variable]
    )
    voices, linked = voices.to(rows.values) / voices.sum().clamp_min(1), columns.linked().cpu().numpy()

    real = PanelInterpolators.of(timeline, known, variable.cpu().numpy())
    moves = ResidualRegression.of(timeline, real, cells, known, linked, variable.cpu().numpy())
    thinned = real._replace(arounds=[_thinned(timeline, own.known, rng) for own in real.arounds])
    panel_features, silence, exams, slopes = thinned.panel_features(cells), _silence(rows, voices), [], []
    for stages, unseen in models:
        slopes.append(moves.slopes(~unseen.cpu().numpy()))
        thinned.shift(panel_features, linked, moves.whole @ slopes[-1])
        own = rows._replace(panel_features=torch.from_numpy(panel_features).to(rows.values)).take(unseen)
        holdout = Holdout.on(own, variable, questions // len(models), generator)
        exams.append(FoldModel(stages, _silenced(holdout, voices, silence, generator), own))

    answers = [HoldoutResiduals.to(exam, voices) for exam in exams]
    slopes.append(moves.slopes(np.ones(rows.rows, bool)))
    # The last is fitted on all the folds, and each other one without its own.
    lessons = [[own for own in answers if own is not left] or answers for left in (*answers, None)]
    several = len(np.unique(panel.places.units)) > 1
    weights = [fit_weights(HoldoutResiduals.joined(own), variable, robust, several) for own in lessons]
    errors = torch.cat([own.errors(w) for own, w in zip(answers, weights, strict=False)])
    everything = HoldoutResiduals.joined(answers)
    if panel.optional and not everything.shows_gain(errors, variable):
        return None
    spreads, neutral = fit_spreads(everything, errors, variable), calibrate([], columns, False)
    *tried, final = (
        PanelSmoother(
            w,
            spreads,
            torch.from_numpy(linked),
            torch.from_numpy(own),
            voices,
            timeline.step,
            moves.period,
            neutral,
        ).to(variable.device)
        for w, own in zip(weights, slopes, strict=True)
    )
    exams = [
        e._replace(stages=e.stages._replace(smoother=own)) for e, own in zip(exams, tried, strict=True)
    ]
    final.calibration = calibrate(exams, columns, robust)
    return final


def _thinned(timeline: SortedPanel, known: np.ndarray, rng: np.random.Generator) -> Interpolator:
    runs, rows = timeline.runs(known), len(known)
    lost = runs[:, rng.integers(runs.shape[1], size=rows)] if runs.size else np.zeros((2, rows), int)
    return Interpolator(
        timeline, known, lost + rng.geometric(1 / _LONG_RUN, (2, rows)) * (rng.random(rows) < _LONG_RUNS)
    )


def _silence(rows: Batch, voices: Tensor) -> float:
    """The share of the gaps that lie in rows with nothing but their time."""
    missing = 1 - rows.known @ voices
    share = float(missing[missing > 0.999].sum() / missing.sum().clamp_min(1))
    return min(max(share, _FEWEST_SILENT), _MOST_SILENT)


def _silenced(holdout: Holdout, voices: Tensor, share: float, generator: torch.Generator) -> Holdout:
    """With all but the time hidden in this share of the rows."""
    silent = (torch.rand(holdout.batch.rows, generator=generator, device="cpu") < share).to(voices.device)
    batch = holdout.batch.hide(silent[:, None] & (voices > 0))
    assert batch.panel_features is not None
    for shifted, plain in ((kinds.SHIFTED_LINE, kinds.LINE), (kinds.SHIFTED_NEAREST, kinds.NEAREST)):
        batch.panel_features[silent, shifted] = batch.panel_features[silent, plain]
    return replace(holdout, batch=batch)
