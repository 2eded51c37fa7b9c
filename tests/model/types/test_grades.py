import numpy as np
import pytest
from scipy.special import softmax
from seeds import numpy_generator

from conveyor.model.column import Column


@pytest.mark.parametrize("seed", range(10))
def test_the_likeliest_grade_is_that_of_a_search_over_all_tilts(seed):
    rng = numpy_generator(seed)
    grades = np.sort(rng.choice(12, 5, replace=False))
    counts = rng.integers(1, 20, 5) ** 2
    variance = np.cov(grades, fweights=2 * counts + 1, ddof=0)
    share = rng.uniform(0.4, 1)
    tilts = rng.uniform(-5, 10, (500, 1))
    probabilities = softmax(
        np.log(counts + 0.5) + tilts * grades - (1 / share - 1) / variance * grades**2 / 2, 1
    )
    column = Column("a", "integer", grades.tolist(), counts=counts.tolist())
    grid = column.type.grid(rounded=True, error=(share * variance) ** 0.5)
    assert (grid.nearest(probabilities @ grades) == grades[probabilities.argmax(1)]).all()


def test_where_the_row_tells_nothing_a_grade_is_the_median_unless_that_is_unlikely():
    def grade(levels, counts):
        column = Column("a", "integer", levels, counts=counts, median=True)
        cells = np.repeat(levels, counts)
        return column.type.grid(rounded=True, error=cells.std()).nearest_number(cells.mean())

    assert grade(list(range(2003, 2010)), [49, 35, 34, 28, 29, 31, 30]) == 2006
    assert grade([2, 3, 4], [49, 3, 48]) == 2


def test_a_grade_that_the_row_settles_is_the_nearest():
    column = Column("a", "integer", [1, 2, 3], counts=[40, 50, 30], median=True)
    grid = column.type.grid(rounded=True, error=0.01)
    assert grid.nearest(np.array([0.9, 1.001, 1.999, 2.0001, 2.4, 2.6])).tolist() == [1, 1, 2, 2, 2, 3]
