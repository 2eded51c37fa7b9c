"""A planted panel of patients, with a column for each part of the model."""

import numpy as np
import pandas as pd
from seeds import numpy_generator

DETECTION_LIMIT = 8.5
N_VISITS = 8


def visits(n_patients, seed):
    """A table with a column for each part of the model.

    `total` is `a` + `b`, `step` needs trees, `load` needs a logarithm, `ward` is a category, `assay` will
    be censored, and only the patient's other visits predict `weight`.
    """
    rng = numpy_generator(seed)
    n_rows = n_patients * N_VISITS
    a, b, *noise = rng.normal(size=(6, n_rows))
    drift = rng.normal(0, 0.5, (n_patients, N_VISITS)).cumsum(1)
    return pd.DataFrame(
        {
            "patient": [f"P{seed}-{row // N_VISITS}" for row in range(n_rows)],
            "day": rng.integers(1, 9, (n_patients, N_VISITS)).cumsum(1).ravel().astype(float),
            "a": a,
            "b": b,
            "total": a + b,
            "step": 3.0 * ((a > 0.3) ^ (b > 0)) + 0.1 * noise[0],
            "load": np.exp(2.5 * a + 0.3 * noise[1]),
            "ward": np.array(["north", "south", "east"])[(b + 0.3 * noise[2] > 0.5).astype(int) + (a > 0)],
            "weight": (rng.normal(75, 12, (n_patients, 1)) + drift).ravel(),
            "assay": 10 + 2 * b + noise[3],
        }
    )


def with_gaps(truth, seed):
    """The assay is missing below its detection limit, and the other measurements at random."""
    gaps = pd.DataFrame(numpy_generator(seed).random(truth.shape) < 0.15, columns=truth.columns)
    return truth.mask(gaps.assign(patient=False, day=False, assay=truth.assay < DETECTION_LIMIT))
