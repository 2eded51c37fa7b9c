"""When one word may be a misspelling of another."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from rapidfuzz.distance import OSA, Hamming
from rapidfuzz.process import cdist

_BLOCK_WORDS = 1000
# Such signs change a word's meaning, as in A+ and A-, or <5 and >5.
_MEANINGFUL_SIGNS = re.compile(r"[+<>=≤≥%]|-$")
# Where a key has shown what is meant, a word may have one typo for this many letters.
_LETTERS_PER_SLIP = 3
_MIN_LONG_WORD = 4


def near_pairs(words: Sequence[str], others: Sequence[str]) -> list[tuple[int, int]]:
    """The indices of the pairs that `is_near` may hold for.

    Two such words have the same digits, or the same length and a letter for a digit. So ids, which differ
    in their digits alone, are never compared.
    """
    pairs = []
    others_by_digits = _indices_by(others, _digits_as_text)
    for digits, indices in _indices_by(words, _digits_as_text).items():
        pairs += _close_pairs(words, indices, others, others_by_digits.get(digits, []), OSA.distance)
    others_by_length = _indices_by(others, len)
    for (length, n_digits), indices in _indices_by(
        words, lambda word: (len(word), len(_digits(word)))
    ).items():
        alike = others_by_length.get(length, [])
        candidates = [k for k in alike if len(_digits(others[k])) > n_digits] if n_digits else alike
        pairs += _close_pairs(words, indices, others, candidates, Hamming.distance)
    return sorted(set(pairs))


def _indices_by(words: Sequence[str], key: Callable[[str], Hashable]) -> dict[Any, list[int]]:
    groups = defaultdict(list)
    for index, word in enumerate(words):
        groups[key(word)].append(index)
    return groups


def _close_pairs(
    words: Sequence[str], indices: list[int], others: Sequence[str], candidates: list[int], distance: Any
) -> list[tuple[int, int]]:
    """The index pairs whose edit distance is small enough for a few typos, or for one stuck key."""
    pairs = []
    for start in range(0, len(indices) if candidates else 0, _BLOCK_WORDS):
        block = indices[start : start + _BLOCK_WORDS]
        limits = np.array([_most_differences(words[k]) for k in block])
        distances = cdist(
            [words[k] for k in block],
            [others[k] for k in candidates],
            scorer=distance,
            score_cutoff=limits.max(),
        )
        pairs += [(block[a], candidates[b]) for a, b in np.argwhere(distances <= limits[:, None]).tolist()]
    return pairs


def _most_differences(word: str) -> int:
    stuck_keys = Counter(sign for sign in word if not sign.isdigit()).values()
    return max(_most_slips(len(word) + 1), *stuck_keys, 1)


def _most_slips(length: int) -> int:
    return max(1, min(length // _LETTERS_PER_SLIP, 2 + length // 12))


def _digits_as_text(word: str) -> str:
    return "".join(_digits(word))


def is_one_slip(word: str, meant: str) -> bool:
    """Whether a word is another with one letter dropped, added, swapped or wrong, and no digit."""
    if _MEANINGFUL_SIGNS.findall(word) != _MEANINGFUL_SIGNS.findall(meant) or len(meant) < 2:
        return False
    if _digits(word) != _digits(meant) or _differ_in_a_code(word, meant):
        return False
    return OSA.distance(word, meant, score_cutoff=1) == 1 or has_one_wrong_key(word, meant)


def is_near(word: str, meant: str) -> bool:
    """Whether a word differs from `meant` only by one stuck key, or by a few typos in its letters."""
    if has_one_wrong_key(word, meant):
        return True
    if _digits(word) != _digits(meant) or abs(len(word) - len(meant)) > 1:
        return False
    limit = _most_slips(len(meant))
    return OSA.distance(word, meant, score_cutoff=limit) <= limit


def has_one_wrong_key(word: str, meant: str) -> bool:
    """Whether they differ only in one character that replaces another, as after a stuck key.

    The wrong character must not be a digit.
    """
    signs = substitution(word, meant)
    return signs is not None and not signs[0].isdigit()


def substitution(word: str, meant: str) -> tuple[str, str] | None:
    """The wrong character and the right one, if two texts differ only by that pair."""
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
