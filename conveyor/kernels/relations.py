"""The kernel of `Relations`, which projects a row's fills on R linear constraints among k of its columns.

Only a row's g gaps among those columns can move, so all the work after the violations is on R × g numbers.
"""

import numpy as np

from conveyor.kernels.compiling import kernel, step

ACTIVE_SET_ROUNDS = 3

WEIGHT_AT_LIMIT = 1e-4
"""A fill that has reached a limit keeps this share of its weight, so that it moves only if no other can."""

MIN_INDEPENDENT_SHARE = 1e-4
"""A constraint that keeps less of its size in the gaps, once orthogonalised, follows from the others."""

# The rows of `cells`, which has a column for each gap.
_START = 0
_WEIGHT = 1
_MOVE = 2


@step
def _solve(
    coefficients: np.ndarray,
    errors: np.ndarray,
    gaps: np.ndarray,
    n_gaps: int,
    violations: np.ndarray,
    cells: np.ndarray,
    reduced: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Write the least weighted move of the gaps that ends the violations, by Gram and Schmidt's process.

    Args:
        gaps: the gaps' indices among the k members.
        violations: (R,), b - A x. They are orthogonalised in place.
        reduced, steps: (R, k), scratch memory for the orthogonalised constraints and their steps.
    """
    for a in range(n_gaps):
        cells[_MOVE, a] = 0
    for r in range(len(coefficients)):
        for a in range(n_gaps):
            reduced[r, a] = coefficients[r, gaps[a]]
        for earlier in range(r):
            overlap = 0.0
            for a in range(n_gaps):
                overlap += reduced[r, a] * steps[earlier, a]
            violations[r] -= overlap * violations[earlier]
            for a in range(n_gaps):
                reduced[r, a] -= overlap * reduced[earlier, a]

        size = 0.0
        original_size = 0.0
        slope = 0.0
        violation = violations[r]
        for a in range(n_gaps):
            error = errors[0, gaps[a]] + errors[1, gaps[a]]
            size += abs(reduced[r, a]) * error
            original_size += abs(coefficients[r, gaps[a]]) * error
            steps[r, a] = reduced[r, a] * cells[_WEIGHT, a] * cells[_WEIGHT, a]
            slope += steps[r, a] * reduced[r, a]
            violation -= reduced[r, a] * cells[_MOVE, a]
        inverse_slope = 1 / slope if size > MIN_INDEPENDENT_SHARE * original_size else 0.0
        for a in range(n_gaps):
            steps[r, a] *= inverse_slope
            cells[_MOVE, a] += steps[r, a] * violation


@kernel
def project(
    members: np.ndarray,
    coefficients: np.ndarray,
    constants: np.ndarray,
    errors: np.ndarray,
    is_gap: np.ndarray,
    limits: np.ndarray,
    filled: np.ndarray,
) -> None:
    """Move the gaps of `filled` (rows, N) in place. The first four arguments are those of the module.

    Args:
        is_gap: (rows, N).
        limits: (rows, 2, N), or (1, 2, N) for all the rows.
    """
    n_relations, k = coefficients.shape
    gaps = np.empty(k, np.uint32)
    violations = np.empty(n_relations, np.float64)
    cells = np.empty((3, k), np.float64)
    reduced = np.empty((n_relations, k), np.float64)
    steps = np.empty((n_relations, k), np.float64)

    for i in range(len(filled)):
        n_gaps = 0
        for member in range(k):
            gaps[n_gaps] = member
            n_gaps += is_gap[i, members[member]]
        if n_gaps == 0:
            continue

        max_weight = 1e-30
        for a in range(n_gaps):
            cells[_START, a] = filled[i, members[gaps[a]]]
            cells[_WEIGHT, a] = errors[0, gaps[a]] + errors[1, gaps[a]] * abs(cells[_START, a])
            cells[_MOVE, a] = 0
            max_weight = max(max_weight, cells[_WEIGHT, a])
        for a in range(n_gaps):
            cells[_WEIGHT, a] /= max_weight

        limits_row = min(i, len(limits) - 1)
        for round_number in range(ACTIVE_SET_ROUNDS):
            any_outside = False
            for a in range(n_gaps):
                column = members[gaps[a]]
                x = cells[_START, a] + cells[_MOVE, a]
                clipped = min(max(x, limits[limits_row, 0, column]), limits[limits_row, 1, column])
                if clipped != x:
                    any_outside = True
                    cells[_START, a] = clipped
                    cells[_WEIGHT, a] *= WEIGHT_AT_LIMIT
            # The round would repeat the one before it.
            if round_number > 0 and not any_outside:
                break

            for r in range(n_relations):
                violation = constants[r]
                for member in range(k):
                    violation -= coefficients[r, member] * filled[i, members[member]]
                for a in range(n_gaps):
                    violation -= coefficients[r, gaps[a]] * (cells[_START, a] - filled[i, members[gaps[a]]])
                violations[r] = violation
            _solve(coefficients, errors, gaps, n_gaps, violations, cells, reduced, steps)

        for a in range(n_gaps):
            column = members[gaps[a]]
            x = cells[_START, a] + cells[_MOVE, a]
            filled[i, column] = 0 if x < 0 <= limits[limits_row, 0, column] else x
