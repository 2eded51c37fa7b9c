"""Mending misspelt words: rare cells that are near a common one, in rows that do not speak against it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from conveyor.model.column import Reason
from conveyor.model.types import OneHot
from conveyor.tables.cells.base import counted, fold, quoted
from conveyor.tables.imputation.conversion import to_raw_rows
from conveyor.tables.imputation.messages import NO_BETTER_THAN_MEAN
from conveyor.tables.review import likeness
from conveyor.tables.review.vocabulary import Vocabularies, Vocabulary
from conveyor.tables.rules.kinds.lookups import Majorities, look_up

_MAX_COMMON_WORDS = 2000
_MIN_UNIT_LENGTH = 5
# The word that is meant must be common, and several times as common as its misspelling.
_MIN_COUNT = 3
_MIN_COUNT_RATIO = 3

# A key determines a column if most of its rows agree, and far more of them than would without the key.
_MIN_AGREEMENT = 0.8
_MAX_DISAGREEMENT_LEFT = 0.25
_MIN_CHECKS = 10

# The share of a column's rare true words that lie one slip from a common one, unless its words show more.
_CHANCE_OF_LOOKALIKE = 0.02
_CHANCE_AMONG_ABBREVIATIONS = 0.5
_MAX_ABBREVIATION_LENGTH = 3
_MIN_ABBREVIATIONS = 8
_MIN_PROBABILITY = 0.85
_MIN_TYPO_RATE = 0.005
_MAX_STUCK_SHARE = 0.03
# A rare word's rows are evidence of slips in its column. The cap keeps one word from deciding that alone.
_MAX_ROWS_AS_EVIDENCE = 5

# A row speaks against a word if it makes the word unlikely, or lacks what nearly all the word's rows share.
_MIN_LIKELIHOOD_RATIO = 0.02
_MIN_TELLING_SHARE = 0.97
_MIN_TELLING_ROWS = 5


class Correction(NamedTuple):
    """A cell's right spelling, the probability that it is one, and the reason in words."""

    row: int
    position: int
    cell: Any
    probability: float
    reason: str


def find_misspellings(vocabularies: Vocabularies) -> Iterator[Correction]:
    """The corrections for all the columns that may be mended."""
    yield from _mistyped_units(vocabularies)
    keys = vocabularies.model.encoder.keys
    for vocabulary in vocabularies.all:
        is_group = keys is not None and vocabulary.position in keys.groups and not keys.optional
        if vocabulary.column.reason == Reason.ASKED or is_group:
            continue
        pairs = _candidate_pairs(vocabulary, in_file=vocabularies.model.encoder.rounded)
        if not pairs:
            continue
        by_row = {}
        # Ids and sentences often differ by a letter.
        column = vocabulary.column
        if vocabulary.holds_words and not column.is_id and column.reason != Reason.PROSE:
            by_row = {
                correction.row: correction for correction in _by_rarity(vocabularies, vocabulary, pairs)
            }
        by_row |= _by_keys(vocabularies, vocabulary, pairs)
        rows = np.array(list(by_row), int)
        yield from (by_row[row] for row in rows[~_are_a_habit(vocabularies, vocabulary, rows)].tolist())


def _mistyped_units(vocabularies: Vocabularies) -> Iterator[Correction]:
    """Corrections of a long unit, as in "12 patxents". A short one that differs may be another unit."""
    for row, j in np.argwhere(vocabularies.rows.unreadable).tolist():
        column, position, cell_format = vocabularies.model.encoder.fields[j]
        unit = column.unit.strip()
        match = re.fullmatch(r"(.*\d )(\D+)", str(vocabularies.table[position][row]).strip())
        if (
            match
            and len(unit) >= _MIN_UNIT_LENGTH
            and len(match[2]) == len(unit)
            and likeness.is_near(match[2], unit)
        ):
            cell = match[1] + unit
            if not np.isnan(cell_format.read([cell])[0]):
                yield Correction(
                    row, position, cell, 0.99, f"Its unit looks like a misspelling of {quoted(unit)}."
                )


def _are_a_habit(vocabularies: Vocabularies, vocabulary: Vocabulary, rows: np.ndarray) -> np.ndarray:
    """A mask of those of these rows that, with the others, make up most of the rows of one of their keys.

    Typos are scattered, so the words in such rows are intended.
    """
    is_habit = np.zeros(len(rows), bool)
    for key in vocabularies.keys:
        if key.holds_words and key.position != vocabulary.position:
            codes = np.nan_to_num(key.codes, nan=len(key.cells)).astype(int)
            n_odd = np.bincount(codes[rows], minlength=len(key.cells) + 1)
            is_habit |= ((n_odd >= _MIN_COUNT) & (2 * n_odd > np.bincount(codes, minlength=len(n_odd))))[
                codes[rows]
            ]
    return is_habit


def _candidate_pairs(vocabulary: Vocabulary, *, in_file: bool) -> set[tuple[int, int]]:
    """The codes of each cell that occurs here, and of each commoner one that it is near."""
    cells, counts = vocabulary.cells, vocabulary.counts
    is_text = np.array([isinstance(cell, str) for cell in cells], bool)
    occurs = np.isin(np.arange(len(cells)), vocabulary.codes)
    may_be_wrong = is_text & occurs & (2 * counts <= counts.max(initial=0))
    may_be_meant = is_text & (counts >= 2)
    if not vocabulary.holds_words:
        may_be_wrong &= np.isnan(vocabulary.values)
        may_be_meant &= ~np.isnan(vocabulary.values)
    wrong = np.flatnonzero(may_be_wrong).tolist()
    meant = sorted(np.flatnonzero(may_be_meant).tolist(), key=lambda code: -counts[code])[
        :_MAX_COMMON_WORDS
    ]
    if not wrong or not meant:
        return set()
    pairs = likeness.near_pairs([cells[code] for code in wrong], [cells[code] for code in meant])
    return {
        (v, u)
        for v, u in ((wrong[a], meant[b]) for a, b in pairs)
        # A file's cells are the same whatever their case and spaces.
        if 2 * counts[v] <= counts[u]
        and likeness.is_near(cells[v], cells[u])
        and not (in_file and fold(cells[v]) == fold(cells[u]))
    }


def _by_keys(
    vocabularies: Vocabularies, vocabulary: Vocabulary, pairs: set[tuple[int, int]]
) -> Iterator[tuple[int, Correction]]:
    """Corrections, by row, to what most other rows of a key have. The best supported comes last."""
    codes = vocabulary.codes
    rows = np.flatnonzero(np.isin(codes, [v for v, _ in pairs]))
    known_codes = codes[~np.isnan(codes)].astype(int)
    disagreement = 1 - np.bincount(known_codes).max() / len(known_codes)
    support = np.zeros(len(rows))
    for key in vocabularies.keys:
        if key.position == vocabulary.position:
            continue
        majorities = Majorities.of(key.codes, codes)
        n_checks = (majorities.totals - 1).sum()
        left = (majorities.totals - majorities.counts).sum() / max(1, n_checks)
        if n_checks < _MIN_CHECKS or left > min(1 - _MIN_AGREEMENT, _MAX_DISAGREEMENT_LEFT * disagreement):
            continue
        meant = look_up(majorities.keys, majorities.values, key.codes[rows])
        counts = look_up(majorities.keys, majorities.counts, key.codes[rows])
        is_exception = np.abs(meant - codes[rows]) > 0
        is_slip = [(v, u) in pairs for v, u in zip(codes[rows].tolist(), meant.tolist(), strict=True)]
        # A word is real if it stands where an unlike word was expected: twice, or once if it never looks
        # like a typo.
        words = codes[rows].astype(int)
        n_unlike = np.bincount(words, is_exception & ~np.array(is_slip, bool))
        is_real = n_unlike > np.bincount(words, is_slip).clip(max=1)
        for k in np.flatnonzero(
            (counts > np.maximum(1, support)) & is_exception & ~is_real[words]
        ).tolist():
            row, v, u = int(rows[k]), int(codes[rows[k]]), int(meant[k])
            if (v, u) in pairs and (
                vocabulary.counts[v] < _MIN_COUNT or not _is_borne_out(vocabularies, vocabulary, row)
            ):
                support[k] = counts[k]
                cell = vocabulary.cells[u]
                reason = (
                    f"It looks like a misspelling of {quoted(cell)}, which "
                    f"{counted(int(counts[k]), 'other row')} "
                    f"with the same {quoted(key.column.name)} have."
                )
                yield row, Correction(row, vocabulary.position, cell, 1 - 0.1 ** min(counts[k], 3), reason)


def _by_rarity(
    vocabularies: Vocabularies, vocabulary: Vocabulary, pairs: set[tuple[int, int]]
) -> Iterator[Correction]:
    """Corrections of the rare words that lie one slip from a common one."""
    cells, counts = vocabulary.cells, vocabulary.counts
    slips = [
        (v, u)
        for v, u in sorted(pairs)
        if counts[u] >= max(_MIN_COUNT, _MIN_COUNT_RATIO * counts[v])
        and likeness.is_one_slip(cells[v], cells[u])
    ]
    meant_by = _rare_enough(vocabulary, slips)
    probabilities = _probabilities_of_slips(vocabulary, meant_by)
    rows = np.flatnonzero(
        np.isin(vocabulary.codes, [v for v in meant_by if probabilities[v] >= _MIN_PROBABILITY])
    )
    if len(rows) == 0:
        return
    ratios = _likelihood_ratios(vocabularies, vocabulary, rows)
    companions = _Companions(vocabularies, vocabulary)
    for row, row_ratios in zip(rows.tolist(), ratios, strict=True):
        v = int(vocabulary.codes[row])
        weights = {
            u: counts[u] * row_ratios[u]
            for u in meant_by[v]
            if row_ratios[u] >= _MIN_LIKELIHOOD_RATIO and not companions.are_lacking(row, u)
        }
        u = max(weights, key=weights.__getitem__, default=None)
        if u is None or weights[u] < _MIN_PROBABILITY * sum(weights.values()):
            continue
        if counts[v] == 1 or not _is_borne_out(vocabularies, vocabulary, row):
            n_rows = counted(int(counts[u]), "row")
            reason = f"It looks like a misspelling of {quoted(cells[u])}, which {n_rows} have."
            yield Correction(row, vocabulary.position, cells[u], probabilities[v], reason)


def _rare_enough(vocabulary: Vocabulary, slips: list[tuple[int, int]]) -> dict[int, list[int]]:
    """For each word that is rare enough to be a typo, the words that it may stand for."""
    cells, counts = vocabulary.cells, vocabulary.counts
    rate = max(
        _MIN_TYPO_RATE, sum(counts[v] for v in {v for v, _ in slips} if counts[v] <= 2) / counts.sum()
    )
    substitutions = {(v, u): likeness.substitution(cells[v], cells[u]) for v, u in slips}
    wrong_letters = Counter(pair[0] for pair in set(substitutions.values()) if pair is not None)
    # The typo rate is estimated again in each round, since in a column of two or three short words every
    # typo is made more than once.
    for _ in range(3):
        meant_by = defaultdict(list)
        for (v, u), substitution in substitutions.items():
            limit = 2 + 2 * rate * counts[u] / len(cells[u]) ** 0.5
            if substitution is not None:
                # The same wrong letter seldom recurs by chance. One that replaces several letters is a
                # stuck key, and may recur often.
                is_stuck_key = wrong_letters[substitution[0]] > 1
                limit = max(limit, _MAX_STUCK_SHARE * counts[u]) if is_stuck_key else 1 + limit / 8
            if counts[v] <= limit:
                meant_by[v].append(u)
        rate = max(rate, counts[list(meant_by)].sum() / counts.sum())
    return meant_by


def _probabilities_of_slips(vocabulary: Vocabulary, meant_by: dict[int, list[int]]) -> dict[int, float]:
    """For each suspect word, the share of its kind that are slips and not true lookalikes."""
    cells, counts = vocabulary.cells, vocabulary.counts
    others = [
        code
        for code, cell in enumerate(cells)
        if isinstance(cell, str) and counts[code] and code not in meant_by
    ]
    common = [cells[code] for code in others if counts[code] >= _MIN_COUNT][:_MAX_COMMON_WORDS]
    lookalikes = [
        (common[a], common[b])
        for a, b in (likeness.near_pairs(common, common) if meant_by else ())
        if a != b and likeness.is_one_slip(common[a], common[b])
    ]
    is_long = {v: likeness.slips_in_a_long_word(cells[v], cells[meant[0]]) for v, meant in meant_by.items()}
    n_suspects = sum(min(counts[v], _MAX_ROWS_AS_EVIDENCE) for v in meant_by)
    by_kind = {}
    for in_long_word in (False, True):
        alike = {
            word for word, other in lookalikes if likeness.slips_in_a_long_word(word, other) == in_long_word
        }
        chance = _CHANCE_OF_LOOKALIKE + len(alike) / max(1, len(common))
        chance = max(chance, _CHANCE_AMONG_ABBREVIATIONS * _are_abbreviations(common))
        by_kind[in_long_word] = 1 - min(chance, 1) * (len(others) - len(common) + 1) / max(1, n_suspects)
    return {v: by_kind[in_long_word] for v, in_long_word in is_long.items()}


def _are_abbreviations(words: list[str]) -> bool:
    """Whether a column's words are short and either many, as states are, or in capitals, as sizes are."""
    is_short = bool(words) and np.median([*map(len, words)]) <= _MAX_ABBREVIATION_LENGTH
    return bool(is_short and (len(words) >= _MIN_ABBREVIATIONS or all(map(str.isupper, words))))


def _likelihood_ratios(vocabularies: Vocabularies, vocabulary: Vocabulary, rows: np.ndarray) -> np.ndarray:
    """By how much its row makes each word more likely, (rows, cells). It is one where no model tells."""
    ratios = np.ones((len(rows), len(vocabulary.cells)))
    j, column = vocabulary.field, vocabulary.column
    if j is None or not (isinstance(column.type, OneHot) or len(column.levels) == 2):
        return ratios
    model = vocabularies.model
    if model.relative_errors().get(column.name, 1) >= NO_BETTER_THAN_MEAN:
        return ratios
    taken = vocabularies.rows.take(rows)._replace(censoring=None)
    taken.values[:, j] = np.nan
    filled = model.calculator(to_raw_rows(model.encoder, taken, model.calculator.device).x)
    probabilities = filled.numpy(force=True)[:, model.encoder.spans[j]]
    if not isinstance(column.type, OneHot):
        probabilities = np.c_[1 - probabilities, probabilities]
    n_levels = len(column.levels)
    ratios[:, :n_levels] = probabilities / (vocabulary.counts[:n_levels].clip(1) / vocabulary.counts.sum())
    return ratios


def _is_borne_out(vocabularies: Vocabularies, vocabulary: Vocabulary, row: int) -> bool:
    """Whether most rows of one of a row's keys have its word too, as for a real town."""
    has_word = vocabulary.codes == vocabulary.codes[row]
    for key in vocabularies.keys:
        if key.position != vocabulary.position and key.holds_words:
            is_peer = key.codes == key.codes[row]
            n_alike = np.count_nonzero(is_peer & has_word)
            if n_alike > 1 and 2 * n_alike > np.count_nonzero(is_peer):
                return True
    return False


class _Companions:
    """What nearly all the rows of a word have in other columns, as those of a town have its county."""

    def __init__(self, vocabularies: Vocabularies, vocabulary: Vocabulary) -> None:
        self._by_column = []
        for other in vocabularies.keys:
            if other.position != vocabulary.position:
                # The other column's rare cells may be slips themselves.
                is_common = np.isin(other.codes, np.flatnonzero(other.counts >= _MIN_COUNT))
                majorities = Majorities.of(vocabulary.codes, np.where(is_common, other.codes, np.nan))
                is_telling = (majorities.counts >= _MIN_TELLING_SHARE * majorities.totals) & (
                    majorities.counts >= _MIN_TELLING_ROWS
                )
                companions = dict(
                    zip(
                        majorities.keys[is_telling].tolist(),
                        majorities.values[is_telling].tolist(),
                        strict=True,
                    )
                )
                self._by_column.append((other, companions))

    def are_lacking(self, row: int, word: int) -> bool:
        """Whether a row lacks one of a word's companions, and has no mere misspelling of it either."""
        for other, companions in self._by_column:
            own, usual = other.codes[row], companions.get(word, np.nan)
            if (
                abs(own - usual) > 0
                and 2 * other.counts[int(usual)] < other.counts.sum() + other.counts[int(own)]
            ):
                cells = (other.cells[int(own)], other.cells[int(usual)])
                if not (all(isinstance(cell, str) for cell in cells) and likeness.is_near(*cells)):
                    return True
        return False
