"""Multiple imputation on planted data: a regression pooled over 20 draws by Rubin's rules."""

import argparse
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from trial import show

import conveyor

_DRAWS = 20


class NeuronOptions(NamedTuple):
    """y = 1 + 0.5 a - b + 0.8 c + noise, and if `curved`, + 0.5 a², with b following a's square too."""

    rows: int
    curved: bool

    @property
    def coefficients(self) -> np.ndarray:
        return np.array([1.0, 0.5, -1.0, 0.8, *[0.5] * self.curved])

    def terms(self, table: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(table)), table[:, :3], *[table[:, 0] ** 2] * self.curved])

    def planted(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Columns a, b, c and y: whole, and with gaps.

        About 30% of b and of c are missing at random: b more often where y is high, c where a is low.
        """
        x = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), self.rows)
        x[:, 1] += 0.5 * self.curved * x[:, 0] ** 2
        y = self.terms(x) @ self.coefficients + rng.normal(size=self.rows)
        whole = np.column_stack([x, y])
        for column, cause in ((1, stats.zscore(y)), (2, -x[:, 0])):
            x[rng.random(self.rows) < 1 / (1 + np.exp(1 - cause)), column] = np.nan
        return whole, np.column_stack([x, y])

    def regress(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least-squares coefficients, and their variances."""
        terms = self.terms(table)
        coefficients, squares, *_ = np.linalg.lstsq(terms, table[:, -1])
        noise = squares / (len(table) - len(coefficients))
        return coefficients, noise * np.linalg.inv(terms.T @ terms).diagonal()


DESIGNS = {
    "linear": NeuronOptions(1000, False),
    "small": NeuronOptions(100, False),
    "curved": NeuronOptions(1000, True),
}


def pool(design: NeuronOptions, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rubin's rules, with Barnard's degrees of freedom: the coefficients, and their 95% half widths."""
    estimates, variances = map(np.array, zip(*map(design.regress, tables), strict=True))
    whole = tables.shape[1] - estimates.shape[1]
    if len(tables) == 1:
        return estimates[0], stats.t.ppf(0.975, whole) * np.sqrt(variances[0])
    within, between = variances.mean(0), (1 + 1 / len(tables)) * estimates.var(0, ddof=1)
    lost = between / (within + between)
    freedom = 1 / (lost**2 / (len(tables) - 1) + (whole + 3) / (whole + 1) / whole / (1 - lost))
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
    parser.add_argument("designs", nargs="*", default=[*DESIGNS], help="default: %(default)s")
    parser.add_argument("--tables", type=int, default=300)
    args = parser.parse_args()
    for title in args.designs:
        design, results, rows = DESIGNS[title], dict[str, list[tuple[np.ndarray, np.ndarray]]](), []
        for seed in range(args.tables):
            for name, tables in completions(*design.planted(np.random.default_rng(seed)), seed).items():
                results.setdefault(name, []).append(pool(design, tables))
        for name, own in results.items():
            estimates, widths = np.array(own).transpose(1, 0, 2)
            misses = estimates - design.coefficients
            figures = zip(misses.mean(0), (np.abs(misses) <= widths).mean(0), strict=True)
            rows.append([name, *(f"{bias:+.3f}, {share:.1%}" for bias, share in figures)])
        show([f"{title}: bias, coverage", "intercept", "a", "b", "c", *["a²"] * design.curved], rows)


if __name__ == "__main__":
    main()
