import numpy as np
import pytest
from scipy.special import softmax

from conveyor.tables.column import Column


@pytest.mark.parametrize("seed", range(10))
def test_the_likeliest_grade_is_that_of_a_search_over_all_tilts(seed):
    rng = np.random.default_rng(seed)
    grades, counts = np.sort(rng.choice(12, 5, replace=False)), rng.integers(1, 20, 5) ** 2
    variance, share = np.cov(grades, fweights=2 * counts + 1, ddof=0), rng.uniform(0.4, 1)
    tilts = rng.uniform(-5, 10, (500, 1))
    chances = softmax(np.log(counts + 0.5) + tilts * grades - (1 / share - 1) / variance * grades**2 / 2, 1)
    column = Column("a", "integer", grades.tolist(), counts=counts.tolist())
    assert (
        column.likeliest(chances @ grades, (share * variance) ** 0.5) == grades[chances.argmax(1)]
    ).all()
