"""One row's gaps as a mixed-integer linear program, to which each rule adds its constraints."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from conveyor.tables.rules.limits import Domain

# It bounds the time for a row. Unlike a limit in seconds, it gives the same result on every machine.
_MAX_NODES = 2000
# An alternative needs finite limits. An infinite one is replaced by one this many ranges further out.
_SPARE_RANGES = 10
# The solver is a little inexact, so continuous values stay this share of a unit inside their limits.
_MARGIN = 1e-6


class Span(NamedTuple):
    """That a field lies from `low` to `high`."""

    field: int
    low: float
    high: float


class Program:
    """The values for a row's gaps that are nearest to its estimates, under linear constraints.

        minimise Σ_gaps |x_j - estimate_j| / range_j,    with x_j = estimate_j + unit_j · k_j

    k_j is a whole number where the column's values lie a fixed step apart.

    Args:
        values: (fields,), the row with its estimates. NaN is a cell that could not be read.
        domains, limits: those of the gaps that may move, by field.

    Attributes:
        point: (fields,), where a rule that is not linear is to be linearised.
    """

    def __init__(
        self,
        values: np.ndarray,
        point: np.ndarray,
        domains: Mapping[int, Domain],
        limits: Mapping[int, tuple[float, float]],
    ) -> None:
        self.values = values
        self.point = point
        self.domains = domains
        self._limits = dict(limits)
        self._variable = {j: k for k, j in enumerate(domains)}
        self._ranges = {j: _range_of(domain, values[j]) for j, domain in domains.items()}
        self._units = {j: domain.lattice.spacing or self._ranges[j] for j, domain in domains.items()}
        # After the gaps come their distances from the estimates, and then the switches of alternatives.
        self._n_variables = 2 * len(domains)
        self._constraints: list[tuple[dict[int, float], float, float]] = []
        self._ends: list[Span] = []
        self._is_impossible = False
        for k in self._variable.values():
            for sign in (1, -1):
                self._constraints.append(({len(domains) + k: 1, k: sign}, 0, math.inf))

    def require(self, coefficients: Mapping[int, float], low: float, high: float) -> None:
        """Add low ≤ Σ coefficients · x ≤ high, unless none of these fields may move."""
        terms = {
            self._variable[j]: c * self._units[j] for j, c in coefficients.items() if j in self.domains
        }
        at_estimates = sum(c * self.values[j] for j, c in coefficients.items())
        size = max(map(abs, terms.values()), default=0)
        if size > 0 and math.isfinite(at_estimates):
            scaled = {k: c / size for k, c in terms.items()}
            self._constraints.append((scaled, (low - at_estimates) / size, (high - at_estimates) / size))

    def require_any(self, alternatives: Iterable[Sequence[Span]]) -> None:
        """Add that all the spans of at least one alternative hold."""
        still_open = []
        for spans in alternatives:
            fixed = (span for span in spans if span.field not in self.domains)
            if not any(self.values[j] < low or self.values[j] > high for j, low, high in fixed):
                still_open.append([span for span in spans if span.field in self.domains])
        if not all(still_open):
            return
        self._is_impossible |= not still_open
        for span in (span for spans in still_open for span in spans):
            self._make_finite(span)
        switches = range(self._n_variables, self._n_variables + len(still_open))
        self._n_variables = switches.stop
        self._constraints.append((dict.fromkeys(switches, 1.0), 1, math.inf))
        for switch, spans in zip(switches, still_open, strict=True):
            for j, low, high in spans:
                least, most = (self._to_steps(j, limit) for limit in self._limits[j])
                k = self._variable[j]
                if math.isfinite(low):
                    self._constraints.append(
                        ({k: 1, switch: least - self._to_steps(j, low)}, least, math.inf)
                    )
                if math.isfinite(high):
                    self._constraints.append(
                        ({k: 1, switch: most - self._to_steps(j, high)}, -math.inf, most)
                    )
        self._ends += [span for spans in still_open for span in spans]

    def _make_finite(self, span: Span) -> None:
        j = span.field
        low, high = self._limits[j]
        near = [end for end in (span.low, span.high, self.values[j], low, high) if math.isfinite(end)]
        spare = _SPARE_RANGES * (self._ranges[j] + max(near) - min(near))
        self._limits[j] = (
            low if math.isfinite(low) else min(near) - spare,
            high if math.isfinite(high) else max(near) + spare,
        )

    def _to_steps(self, j: int, value: float) -> float:
        return (value - self.values[j]) / self._units[j]

    def solutions(self) -> Iterable[np.ndarray]:
        """The row (fields,) at the optimum: first with a margin from every limit, and then without."""
        is_whole = np.ones(self._n_variables, bool)
        is_whole[: len(self.domains)] = [domain.lattice.spacing > 0 for domain in self.domains.values()]
        is_whole[len(self.domains) : 2 * len(self.domains)] = False
        has_fractions = not is_whole[: len(self.domains)].all()
        for margin in (_MARGIN, 0.0) if has_fractions else (0.0,):
            steps = None if self._is_impossible else self._solve(is_whole, margin)
            if steps is not None:
                yield self._to_row(steps)

    def _solve(self, is_whole: np.ndarray, margin: float) -> np.ndarray | None:
        from scipy.optimize import Bounds, LinearConstraint, milp

        n_gaps = len(self.domains)
        matrix = np.zeros((len(self._constraints), self._n_variables))
        for row, (terms, _, _) in zip(matrix, self._constraints, strict=True):
            row[list(terms)] = list(terms.values())
        low, high = np.array([ends for _, *ends in self._constraints]).T
        is_tight = (matrix[:, ~is_whole & (np.arange(self._n_variables) < n_gaps)] != 0).any(1)
        is_tight &= (high - low > 2 * margin) & (matrix[:, n_gaps:] == 0).all(1)
        limits = np.tile([0.0, 1.0], (self._n_variables, 1))
        limits[:n_gaps] = [[self._to_steps(j, end) for end in self._limits[j]] for j in self.domains]
        limits[n_gaps : 2 * n_gaps, 1] = np.inf
        costs = np.zeros(self._n_variables)
        costs[n_gaps : 2 * n_gaps] = [self._units[j] / self._ranges[j] for j in self.domains]
        if (limits[:, 0] > limits[:, 1]).any():
            return None
        result = milp(
            costs / costs.max(),
            integrality=is_whole,
            bounds=Bounds(*limits.T),
            constraints=LinearConstraint(matrix, low + margin * is_tight, high - margin * is_tight),
            options={"node_limit": _MAX_NODES, "mip_rel_gap": 0.01},
        )
        return None if result.x is None else np.asarray(result.x[:n_gaps])

    def _to_row(self, steps: np.ndarray) -> np.ndarray:
        row = self.values.copy()
        for (j, domain), n_steps in zip(self.domains.items(), steps, strict=True):
            value = domain.lattice.nearest_number(row[j] + n_steps * self._units[j])
            # A rule may ask for a constant itself, which the solver misses by its rounding.
            ends = (end for span in self._ends if span.field == j for end in span[1:])
            row[j] = next((end for end in ends if abs(end - value) < _MARGIN * self._units[j]), value)
        return row


def _range_of(domain: Domain, value: float) -> float:
    low, high = domain.usual
    return high - low if 0 < high - low < math.inf else max(1.0, abs(value))
