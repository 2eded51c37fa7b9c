"""When one word may be a misspelling of another."""

import re
from collections.abc import Sequence

import numpy as np
from rapidfuzz.distance import OSA
from rapidfuzz.process import cdist

_BLOCK_WORDS = 4000
# Such signs change a word's meaning, as in A+ and A-, or <5 and >5.
_MEANINGFUL_SIGNS = re.compile(r"[+<>=≤≥%]|-$")
# Where a key has shown what is meant, a word of so many letters may have one more slip.
_LETTERS_PER_SLIP = 3
_MIN_LONG_WORD = 4


def near_pairs(words: Sequence[str], others: Sequence[str]) -> list[tuple[int, int]]:
    """The indices of the pairs that `is_near` may hold for."""
    pairs = []
    for start in range(0, len(words), _BLOCK_WORDS):
        block = words[start : start + _BLOCK_WORDS]
        distances = cdist(
            block, others, scorer=OSA.normalized_distance, score_cutoff=0.67, dtype=np.float32
        )
        pairs += [(start + a, b) for a, b in np.argwhere(distances < 1).tolist()]
    return pairs


def is_one_slip(word: str, meant: str) -> bool:
    """Whether a word is another with one letter dropped, added, swapped or wrong, and no digit."""
    if _MEANINGFUL_SIGNS.findall(word) != _MEANINGFUL_SIGNS.findall(meant) or len(meant) < 2:
        return False
    if _digits(word) != _digits(meant) or _differ_in_a_code(word, meant):
        return False
    return OSA.distance(word, meant, score_cutoff=1) == 1 or has_one_wrong_key(word, meant)


def is_near(word: str, meant: str) -> bool:
    """Whether a word is near enough to what its key's other rows have. It must have no digit of its own."""
    if has_one_wrong_key(word, meant):
        return True
    if _digits(word) != _digits(meant) or abs(len(word) - len(meant)) > 1:
        return False
    limit = max(1, min(len(meant) // _LETTERS_PER_SLIP, 2 + len(meant) // 12))
    return OSA.distance(word, meant, score_cutoff=limit) <= limit


def has_one_wrong_key(word: str, meant: str) -> bool:
    """Whether one letter stands for one sign wherever they differ, as after a stuck key."""
    signs = substitution(word, meant)
    return signs is not None and not signs[0].isdigit()


def substitution(word: str, meant: str) -> tuple[str, str] | None:
    """The wrong sign and the right one, if two texts differ only by that pair."""
    if len(word) != len(meant):
        return None
    pairs = {pair for pair in zip(word, meant, strict=True) if pair[0] != pair[1]}
    return pairs.pop() if len(pairs) == 1 else None


def slips_in_a_long_word(word: str, meant: str) -> bool:
    """Whether two texts first differ within a long run of letters. Short runs are often codes."""
    place = next(
        (k for k, pair in enumerate(zip(word, meant, strict=False)) if pair[0] != pair[1]), len(meant) - 1
    )
    runs = re.finditer(rf"[^\W\d_]{{{_MIN_LONG_WORD},}}", meant)
    return any(run.start() <= place <= run.end() for run in runs)


def _digits(word: str) -> list[str]:
    return re.findall(r"\d", word)


def _differ_in_a_code(word: str, meant: str) -> bool:
    """Whether a capital differs that stands alone or among digits, as in "wing B" or the model 737-7B4."""
    lone, lone_meant = (re.findall(r"\b[A-Z]\b", text) for text in (word, meant))
    if len(lone) == len(lone_meant) and lone != lone_meant:
        return True

    def capitals_of_codes(text: str) -> list[str]:
        return re.findall(r"[A-Z]", " ".join(re.findall(r"[A-Z\d/-]*\d[A-Z\d/-]*", text)))

    return (
        set(capitals_of_codes(word)) - set(meant) != set()
        or set(capitals_of_codes(meant)) - set(word) != set()
    )
