"""The constants of the outlier scores. A model stores its own, so a release can change the defaults.

Those of a table's review, in `tables/review/`, are not stored, and may change with a release.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from conveyor.core.module import check_consistent
from conveyor.model.uncertainty.scores.error_patterns import UNIT_ERRORS

# The parameters that a stored model may lack, with the values that switch them off.
_ADDED_LATER = {"row_distrust": 0.0}


@dataclass(frozen=True)
class RepairParameters:
    """How cells are scored, and which are then replaced. The names are a part of the saved format.

    A score is log(1 + Λ), with the likelihood ratio Λ = p(value | wrong) / p(value | the rest of the row).
    """

    # The search for a row's wrong cells, in `scorer`.

    suspect_score: float = 2.5
    """A cell above this score is hidden while the rest of its row is scored."""
    max_suspects: int = 12
    """The most variables of a row that are hidden."""
    readmission_rounds: int = 3
    """The most hidden variables of a row that are let back in because they pass after all."""
    level_priority: float = 1000.0
    """Added to a suspect level's score in the search.

    A level's score is bounded, so without this a number would always be hidden first.
    """

    # The basic likelihood ratio, in `likelihood_ratio`.

    error_width: float = 3.0
    """Half of the wrong values come from a Student's t this many times as wide as their column."""
    max_tree_error_ratio: float = 0.85
    """Trees are asked about a column's cells only if they leave less than this share of its error."""
    min_tree_error_ratio: float = 0.1
    """Trees narrow a cell's distribution by no more than this factor."""
    extreme_spans: float = 5.0
    """A value this many of its column's ranges outside the range is extreme, whatever its row says."""
    extreme_log_ratio: float = 50.0
    """The least log Λ of an extreme value."""
    min_level_distrust: float = 5e-4
    """The least weight with which a level's probability is drawn towards its prior."""
    row_distrust: float = 1.0
    """The further weight for a category of which the row tells nothing."""
    min_level_probability: float = 1e-4
    """Added to a level's probability given its row."""
    min_wrong_level_probability: float = 0.02
    """Added to a level's probability as a wrong value, since an error may hit a rare level."""
    level_floor: float = 0.01
    """The decoder's floor under a level's probability, which is taken off again."""

    # True outliers, which ignore their rows. Their rate is the sum of these terms, in `refinement`.

    min_outlier_rate: float = 1e-4
    """In any column."""
    outlier_rate_per_unseen_cell: float = 0.5
    """Divided by the number of cells that the fit saw, since a small sample hides a column's outliers."""
    outlier_rate_if_noisy: float = 0.01
    """Times the column's relative error squared."""
    outlier_rate_if_discrete: float = 0.3
    """Likewise, in a column of very few values, where every miss is a jump."""
    outlier_rate_if_unpredictable: float = 0.1
    """Times the relative error to the eighth power, for columns that the others hardly predict."""
    exact_relative_error: float = 0.4
    """Below this relative error, a column's excess suspects count less and less as true outliers."""
    leaning_weight: float = 0.5
    """The log rate grows by this for each standard deviation that the row leans the outlier's way."""
    odd_row_weight: float = 0.3
    """The log rate grows by this for each other odd variable in the row beyond those expected."""
    odd_score: float = 4.0
    """A cell above this score is odd."""
    odd_share: float = 0.04
    """The share of a row's variables that are expected to be odd."""

    # Kinds of errors, in `refinement`.

    unit_errors: list[list[float]] = field(default_factory=lambda: [[*error] for error in UNIT_ERRORS])
    """The factors and offsets that undo a shifted decimal point or another unit."""
    unit_error_share: float = 0.01
    """The share of wrong values that each of those explains."""
    unit_error_precision: float = 0.2
    """A unit error counts less where the row tells its cell less exactly than this share of its size."""
    gross_error_share: float = 0.007
    """The share of wrong values in each factor e of distance, however far out."""
    sentinel_log_ratio: float = 12.0
    """The least log Λ of a value such as -999 that lies apart from its column."""
    sentinel_margin: float = 0.25
    """Such a value lies apart if it is outside the column's range by this share of it."""
    small_error: float = 0.7
    """An error of fewer than this many of the column's standard deviations is small."""
    small_error_penalty: float = 4.0
    """What log Λ loses for a small error, which is hardly worth the risk of replacing a true value."""
    large_error_bonus: float = 0.7
    """What log Λ gains for any other error."""
    amount_penalty: float = 1.0
    """What log Λ loses in a zero-inflated amount, whose being above the base says little."""

    # Decisions, in `decisions`, and for tables.

    replace_probability: float = 0.9
    """By default, a cell is replaced if it is wrong with this probability."""
    suspect_probability: float = 0.2
    """A cell is listed as a suspect if it is wrong with this probability."""
    certain_score: float = 100.0
    """The score of a typo, and of a cell that differs from a constant column."""
    recent_years: float = 3.0
    """For this long after the fit's last date, a date is as likely a later record as wrong."""
    impossible_time_spans: float = 50.0
    """How far beyond its range, in ranges, a panel's time must lie to be replaced. A sentinel need not."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_ADDED_LATER | state)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "RepairParameters":
        """The parameters that `to_json` gave. An absent one must not take a later default."""
        data = {**_ADDED_LATER, **data}
        check_consistent(data.keys() == {parameter.name for parameter in fields(cls)})
        for parameter in fields(cls):
            if parameter.type in (int, float):
                check_consistent(isinstance(data[parameter.name], (int, parameter.type)))
        check_consistent(all(len(error) == 2 for error in data["unit_errors"]))
        return cls(**data)
