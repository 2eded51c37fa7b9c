"""Multiple imputation on planted data: a regression pooled over 20 draws by Rubin's rules."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

import conveyor
from benchmarks.harness.markdown import Row, Table
from benchmarks.harness.run import Run

_DRAWS = 20
_N_TABLES = 300


class Scenario(NamedTuple):
    """A planted regression, y = 1 + 0.5 a - b + 0.8 c + noise. If `curved`, y and b each gain 0.5 a²."""

    rows: int
    curved: bool

    @property
    def coefficients(self) -> np.ndarray:
        linear = [1.0, 0.5, -1.0, 0.8]
        return np.array([*linear, 0.5] if self.curved else linear)

    def design_matrix(self, table: np.ndarray) -> np.ndarray:
        """The design matrix: an intercept, a, b, c, and if `curved`, a²."""
        columns = [np.ones(len(table)), table[:, :3]]
        if self.curved:
            columns.append(table[:, 0] ** 2)
        return np.column_stack(columns)

    def planted(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A table of the columns a, b, c and y, and a copy of it with gaps.

        About 30% of b and of c are missing at random: b more often where y is high, c where a is low.
        """
        x = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), self.rows)
        if self.curved:
            x[:, 1] += 0.5 * x[:, 0] ** 2
        y = self.design_matrix(x) @ self.coefficients + rng.normal(size=self.rows)
        complete = np.column_stack([x, y])
        for column, cause in ((1, stats.zscore(y)), (2, -x[:, 0])):
            x[rng.random(self.rows) < 1 / (1 + np.exp(1 - cause)), column] = np.nan
        return complete, np.column_stack([x, y])

    def regress(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least-squares coefficients, and their variances."""
        design_matrix = self.design_matrix(table)
        coefficients, squares, *_ = np.linalg.lstsq(design_matrix, table[:, -1])
        noise = squares / (len(table) - len(coefficients))
        return coefficients, noise * np.linalg.inv(design_matrix.T @ design_matrix).diagonal()


SCENARIOS = {
    "linear": Scenario(1000, False),
    "small": Scenario(100, False),
    "curved": Scenario(1000, True),
}


def pool(scenario: Scenario, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients pooled by Rubin's rules, and the half widths of their 95% intervals.

    The degrees of freedom are Barnard and Rubin's.
    """
    estimates, variances = map(np.array, zip(*map(scenario.regress, tables), strict=True))
    complete_df = tables.shape[1] - estimates.shape[1]
    if len(tables) == 1:
        return estimates[0], stats.t.ppf(0.975, complete_df) * np.sqrt(variances[0])
    within = variances.mean(0)
    between = (1 + 1 / len(tables)) * estimates.var(0, ddof=1)
    missing_information = between / (within + between)
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_information)
    df = 1 / (missing_information**2 / (len(tables) - 1) + 1 / observed_df)
    return estimates.mean(0), stats.t.ppf(0.975, df) * np.sqrt(within + between)


@torch.no_grad()
def completions(complete: np.ndarray, table: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """For each way to handle the gaps, the tables (m, rows, 4) that the regression is run on."""
    x = torch.from_numpy(table)
    model = conveyor.fit(x, seed=seed)
    return {
        "before the gaps": complete[None],
        f"{_DRAWS} draws": model.sample(x, _DRAWS, torch.Generator().manual_seed(seed)).numpy(),
        "one fill": model(x).numpy()[None],
        "complete rows only": table[~np.isnan(table).any(1)][None],
    }


def bias_and_coverage(scenario: Scenario) -> Iterator[Row]:
    results: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for seed in range(_N_TABLES):
        for name, tables in completions(*scenario.planted(np.random.default_rng(seed)), seed).items():
            results.setdefault(name, []).append(pool(scenario, tables))
    for name, pooled in results.items():
        estimates, half_widths = np.array(pooled).transpose(1, 0, 2)
        errors = estimates - scenario.coefficients
        metrics = zip(errors.mean(0), (np.abs(errors) <= half_widths).mean(0), strict=True)
        yield [name, *(f"{bias:+.3f}, {share:.0%}" for bias, share in metrics)]


def measure(run: Run) -> Iterator[Table]:
    for name in run.chosen(SCENARIOS):
        scenario = SCENARIOS[name]
        terms = ["intercept", "a", "b", "c", "a²"][: len(scenario.coefficients)]
        yield Table([f"{name}: bias, coverage", *terms], bias_and_coverage(scenario))
