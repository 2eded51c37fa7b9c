"""Remarks on a file's values that may be gap markers, and on its gap markers that may be values."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from conveyor.model.column import Column
from conveyor.model.types import Boolean, Category, Levels, Number
from conveyor.tables.cells.base import GAP_MARKERS, fold, is_blank, listed, quoted
from conveyor.tables.cells.counts import texts_among
from conveyor.tables.schema.encoder import Field
from conveyor.tables.schema.formats.gaps import find_likely_sentinel
from conveyor.tables.schema.profile import ColumnProfile

_LEVELS_LIKE_GAPS = ("-", "--", ".", "missing")


def remark_on_gap_markers(fields: Sequence[Field], profiles: Sequence[ColumnProfile]) -> Iterator[str]:
    """The remarks for some fields, given the profiles of all the table's columns."""
    columns_by_marker = defaultdict(list)
    for column, position, cell_format in fields:
        profile = profiles[position]
        if isinstance(column.type, Number):
            sentinel = find_likely_sentinel(profile.counts, cell_format.read(profile.cells))
            if sentinel is not None:
                columns_by_marker[sentinel].append(column.name)
        elif isinstance(column.type, Category):
            for level in column.levels:
                if fold(level) in _LEVELS_LIKE_GAPS:
                    columns_by_marker[level].append(column.name)

    yield from _on_levels_taken_as_gaps(fields, profiles)
    for marker, names in columns_by_marker.items():
        text = marker if isinstance(marker, str) else f"{marker:.15g}"
        yield (
            f"{text} looks like a gap marker in {listed(map(quoted, names), most=3)}, but was taken "
            f"as a value. If it is one, add --missing={text}"
        )


def _on_levels_taken_as_gaps(fields: Sequence[Field], profiles: Sequence[ColumnProfile]) -> Iterator[str]:
    """Remarks on markers that may be words, such as Na for sodium, or NA for North America."""
    in_other_types = set()
    in_levels = []
    for column, position, _ in fields:
        markers = _markers_in(profiles[position])
        if isinstance(column.type, Levels) and not isinstance(column.type, Boolean):
            in_levels.append((column, markers))
        else:
            in_other_types.update(markers)
    has_blanks = any(map(is_blank, in_other_types.union(*(markers for _, markers in in_levels))))

    columns_by_word = defaultdict(list)
    for column, markers in in_levels:
        for word in sorted(
            marker for marker in markers if marker.isalpha() and fold(marker) in GAP_MARKERS
        ):
            # A file mostly has one way to write a gap.
            is_odd_one_out = has_blanks and word not in in_other_types
            if is_odd_one_out or word.istitle() or _is_written_like_the_levels(word, column):
                columns_by_word[word].append(quoted(column.name))
    for word, names in columns_by_word.items():
        yield (
            f"{word} in {listed(names, most=3)} was taken as a gap. "
            f"If it is a value, add --not-missing {word}"
        )


def _markers_in(profile: ColumnProfile) -> set[str]:
    """The texts that were taken as gaps in a column. An empty cell is ""."""
    all_counts = profile.value_counts.counts
    texts = {cell.strip() for cell in texts_among(all_counts) if cell not in profile.counts}
    return texts | {""} if profile.n_gaps > sum(all_counts.get(text, 0) for text in texts) else texts


def _is_written_like_the_levels(word: str, column: Column) -> bool:
    """Whether it is in capitals, as they all are, and as long as some of them."""
    texts = [*map(str, column.levels)]
    are_capitals = word.isupper() and all(text.isupper() for text in texts)
    return are_capitals and min(map(len, texts)) <= 2 * len(word) and len(word) <= max(map(len, texts))
