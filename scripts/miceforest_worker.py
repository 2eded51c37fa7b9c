"""Serves `imputers.MiceForest` over standard input and output: a table, then rows to fill."""

import contextlib
import pickle
import sys
import warnings
from typing import Any

import miceforest
import numpy as np
import pandas as pd

_ROUNDS = 5


def main() -> None:
    requests = sys.stdin.buffer
    responses = sys.stdout.buffer
    sys.stdout = sys.stderr
    warnings.simplefilter("ignore")

    def exchange(response: Any) -> Any:
        pickle.dump(response, responses)
        responses.flush()
        return pickle.load(requests)

    def frame(x: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(x).add_prefix("c")

    table = frame(pickle.load(requests))
    kernel = miceforest.ImputationKernel(table, mean_match_candidates=0, random_state=0)
    kernel.mice(_ROUNDS, num_threads=1)
    filled = None
    while True:
        x = exchange(filled)
        imputed = kernel.impute_new_data(frame(x))
        # Without `iteration`, version 6.0.5 returns its random starting values for new rows.
        filled = imputed.complete_data(iteration=_ROUNDS).to_numpy(float)


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        main()
