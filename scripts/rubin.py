"""Multiple imputation on planted data: a regression pooled over 20 draws by Rubin's rules."""

import argparse

import numpy as np
import torch
from scipy import stats
from trial import show

import conveyor

COEFFICIENTS = np.array([1.0, 0.5, -1.0, 0.8])
_DRAWS = 20


def planted(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Columns a, b, c and y = 1 + 0.5 a - b + 0.8 c + noise: whole, and with gaps.

    About 30% of b and of c are missing at random: b more often where y is high, c where a is low.
    """
    x = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), rows)
    y = COEFFICIENTS[0] + x @ COEFFICIENTS[1:] + rng.normal(size=rows)
    whole = np.column_stack([x, y])
    for column, cause in ((1, stats.zscore(y)), (2, -x[:, 0])):
        x[rng.random(rows) < 1 / (1 + np.exp(1 - cause)), column] = np.nan
    return whole, np.column_stack([x, y])


def regress(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares coefficients of the last column on the others, and their variances."""
    design = np.column_stack([np.ones(len(table)), table[:, :-1]])
    coefficients, squares, *_ = np.linalg.lstsq(design, table[:, -1])
    return coefficients, squares / (len(table) - len(coefficients)) * np.linalg.inv(
        design.T @ design
    ).diagonal()


def pool(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rubin's rules: the coefficients, and the half widths of their 95% intervals."""
    estimates, variances = map(np.array, zip(*map(regress, tables), strict=True))
    if len(tables) == 1:
        return estimates[0], stats.norm.ppf(0.975) * np.sqrt(variances[0])
    within, between = variances.mean(0), (1 + 1 / len(tables)) * estimates.var(0, ddof=1)
    freedom = (len(tables) - 1) * (1 + within / between) ** 2
    return estimates.mean(0), stats.t.ppf(0.975, freedom) * np.sqrt(within + between)


@torch.no_grad()
def completions(whole: np.ndarray, table: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    x = torch.from_numpy(table)
    model = conveyor.fit(x, seed=seed)
    return {
        "before the gaps": whole[None],
        f"{_DRAWS} draws": model.sample(x, _DRAWS, torch.Generator().manual_seed(seed)).numpy(),
        "one fill": model(x).numpy()[None],
        "complete rows only": table[~np.isnan(table).any(1)][None],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=100)
    parser.add_argument("--rows", type=int, default=1000)
    args = parser.parse_args()
    results: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for seed in range(args.tables):
        for name, tables in completions(*planted(args.rows, np.random.default_rng(seed)), seed).items():
            results.setdefault(name, []).append(pool(tables))
    rows = []
    for name, own in results.items():
        estimates, widths = np.array(own).transpose(1, 0, 2)
        misses = estimates - COEFFICIENTS
        figures = zip(misses.mean(0), stats.sem(misses), (np.abs(misses) <= widths).mean(0), strict=True)
        rows.append([name, *(f"{bias:+.3f} ± {error:.3f}, {share:.0%}" for bias, error, share in figures)])
    show(["bias ± its standard error, coverage", "intercept", "a", "b", "c"], rows)


if __name__ == "__main__":
    main()
