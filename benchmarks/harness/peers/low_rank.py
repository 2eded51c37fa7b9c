"""SoftImpute, the peer on wide tables."""

import numpy as np
import pandas as pd

from benchmarks.harness.cases import Case

_SOFTIMPUTE_STEPS = 25


def softimpute(case: Case) -> pd.DataFrame:
    """Fill by SoftImpute (Mazumder, Hastie and Tibshirani, 2010), on standardised numbers.

    Its threshold is halved nine times with warm starts, and a tenth of the known cells choose among those.
    """
    frame = case.gappy
    z = ((frame - frame.mean()) / frame.std().replace(0, 1)).to_numpy()
    is_known = ~np.isnan(z)
    held_out = is_known & (np.random.default_rng(0).random(z.shape) < 0.1)

    def iterate(estimate: np.ndarray, cells: np.ndarray, threshold: float) -> np.ndarray:
        for _ in range(_SOFTIMPUTE_STEPS):
            left, singular_values, right = np.linalg.svd(np.where(cells, z, estimate), full_matrices=False)
            estimate = (left * (singular_values - threshold).clip(0)) @ right
        return estimate

    threshold = float(np.linalg.norm(np.nan_to_num(z), 2))
    estimate = np.zeros_like(z)
    path = {}
    for _ in range(9):
        threshold /= 2
        estimate = path[threshold] = iterate(estimate, is_known & ~held_out, threshold)
    best = min(path, key=lambda threshold: np.square(path[threshold] - z)[held_out].sum())
    fills = pd.DataFrame(iterate(path[best], is_known, best), frame.index, frame.columns)
    return frame.fillna((fills * frame.std() + frame.mean()).clip(frame.min(), frame.max(), axis=1))
