"""R's mice, the peer for multiple imputation."""

import io
import subprocess

import pandas as pd

from benchmarks.harness.cases import Case

DRAWS = 5


def mice(case: Case) -> list[pd.DataFrame]:
    """Draw imputations by R's mice with CART. It needs Rscript, with the packages mice and rpart."""
    program = (
        'x <- read.csv(file("stdin"), na.strings = "", stringsAsFactors = TRUE);'
        f'drawn <- mice::mice(x, m = {DRAWS}, method = "cart", seed = 1,'
        " printFlag = FALSE, remove.collinear = FALSE);"
        'write.csv(mice::complete(drawn, "long"), row.names = FALSE)'
    )
    text = subprocess.check_output(
        ["Rscript", "-e", program], input=case.gappy.to_csv(index=False), text=True
    )
    long = pd.read_csv(io.StringIO(text), keep_default_na=False)
    return [draw[case.gappy.columns].reset_index(drop=True) for _, draw in long.groupby(".imp")]
