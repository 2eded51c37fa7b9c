"""Conveyor's methods and the peers, each with `fit` and `transform` on arrays with NaN for a gap."""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

import conveyor

warnings.simplefilter("ignore", ConvergenceWarning)


class Ours:
    """Conveyor behind the peers' interface. `options` go to `conveyor.fit`."""

    def __init__(self, tuned: bool = False, distilled: bool = False, **options: Any) -> None:
        self.tuned = tuned
        self.distilled = distilled
        self.options = options
        self.device = torch.device("cpu")

    def fit(self, x: np.ndarray) -> Self:
        self.model = conveyor.fit(torch.from_numpy(x).to(self.device), **self.options)
        if self.distilled:
            self.model = conveyor.distil(self.model, x)
        if self.tuned:
            self.model = conveyor.finetune(self.model, x)
        return self

    @torch.no_grad()
    def transform(self, x: np.ndarray) -> np.ndarray:
        """Fill `x`. A timing of this includes both copies, and so waits for the device to finish."""
        return self.model(torch.from_numpy(x).to(self.device)).cpu().numpy()


class Exported:
    """A model in ONNX Runtime, on as many threads as torch has."""

    def __init__(self, model: conveyor.Calculator) -> None:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.onnx"
            conveyor.export(model, path)
            self.session = onnxruntime.InferenceSession(path, options)

    def transform(self, x: np.ndarray) -> np.ndarray:
        return self.session.run(None, {"x": x.astype(np.float32)})[0]


class Standardised:
    """A peer that is given standardised columns."""

    def __init__(self, peer: Any) -> None:
        self.peer = peer

    def fit(self, x: np.ndarray) -> Self:
        self.mean = np.nanmean(x, 0)
        self.deviation = np.nanstd(x, 0)
        self.deviation[self.deviation == 0] = 1
        self.peer.fit((x - self.mean) / self.deviation)
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return self.peer.transform((x - self.mean) / self.deviation) * self.deviation + self.mean


class MiceForest:
    """A client of `miceforest_worker.py`.

    miceforest needs an older pandas, so it runs in the Python that MICEFOREST_PYTHON names.
    """

    def __init__(self) -> None:
        python = os.environ.get("MICEFOREST_PYTHON", sys.executable)
        worker = Path(__file__).with_name("miceforest_worker.py")
        self.process = subprocess.Popen([python, worker], stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def _call(self, request: Any) -> Any:
        assert self.process.stdin
        assert self.process.stdout
        try:
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (BrokenPipeError, EOFError):
            sys.exit("miceforest did not run. See MICEFOREST_PYTHON in docs/accuracy.md, or leave it out.")

    def fit(self, x: np.ndarray) -> Self:
        self._call(x)
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return self._call(x)


def _missforest() -> Any:
    forest = RandomForestRegressor(100, max_features="sqrt", random_state=0)
    return Standardised(IterativeImputer(forest, max_iter=5, random_state=0))


IMPUTERS: dict[str, Callable[[], Any]] = {
    "default": Ours,
    "distilled": partial(Ours, distilled=True),
    "default-tuned": partial(Ours, tuned=True),
    **{effort: partial(Ours, effort=effort) for effort in ("fast", "thorough")},
    **{
        method: partial(Ours, method=method)
        for method in ("carleman", "linear", "quasilinear", "soc", "soft")
    },
    "quasilinear-8": partial(Ours, method="quasilinear", factors=8),
    "quasilinear-tuned": partial(Ours, tuned=True, method="quasilinear"),
    "missforest": _missforest,
    "iterative": lambda: Standardised(IterativeImputer(random_state=0)),
    "knn": lambda: Standardised(KNNImputer(n_neighbors=10, weights="distance")),
    "miceforest": lambda: Standardised(MiceForest()),
    "mean": SimpleImputer,
}
