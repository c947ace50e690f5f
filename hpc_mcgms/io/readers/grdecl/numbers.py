"""The values of an array, from its text."""

import re

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.statements import Statement
from hpc_mcgms.io.readers.text import plain_numbers

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_BAD_WORD = re.compile(rf"(?<!\S)(?!(?:(?:\d+\*)?{_NUMBER}|\d*\*)(?!\S))\S+", re.ASCII)
_FOREIGN = re.compile(r"[^-+.*0-9eE \t\n]")
_BAD_REPEAT = re.compile(r"\*(?:(?<!\d\*)\S|[^\s*]*\*)")
_PAIR = re.compile(r"(?<!\S)(?:\d+\*)?[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?!\S)")


def parse_array(statement: Statement, least: int, most: int | None = None) -> np.ndarray:
    """A keyword's values, NaN where defaulted. Their number is checked before they are expanded.

    Args:
        statement: The array.
        least: How many values are needed.
        most: How many there may be, if that is more.
    """
    if not statement.text.endswith("/"):
        raise InputError(
            f"{statement.title} is cut short, or holds text. End its numbers with '/'."
        )
    if statement.values is None:
        repeats, values = _runs(statement)
    else:
        values = np.nan_to_num(statement.values.astype(float), nan=keywords.UNDEFINED[0])
        repeats = np.ones(len(values))
    if np.isinf(values).any() or (repeats < 1).any() or (repeats != np.floor(repeats)).any():
        raise InputError(
            f"{statement.title} has a value that is not finite, or a repeat count that is not a "
            "whole number from 1 up. Correct it."
        )
    total = repeats.sum()
    if not least <= total <= (most or least):
        needed = f"{least:,} to {most:,}" if most and most != least else f"{least:,}"
        raise InputError(
            f"{statement.title} has {total:,.0f} values, but {needed} are needed. Check the "
            "grid's cells, and any BOX before it."
        )
    return np.repeat(values, repeats.astype(np.int64))


def is_undefined(values: np.ndarray) -> np.ndarray:
    """The mask of the marks that modelling tools write for a cell with no value."""
    return np.isin(values, keywords.UNDEFINED) | (abs(values) >= keywords.UNDEFINED_FROM)


def parse_number(word: str | None) -> float | None:
    """An item of a record as a finite number, or None if it is not one."""
    text = plain_numbers(word or "").strip()
    return float(text) if re.fullmatch(_NUMBER, text) and np.isfinite(float(text)) else None


def amount(statement: Statement, item: str | None, default: float | None = None) -> float:
    """An item of a record that is a number from 0 up."""
    number = default if item is None else parse_number(item)
    if number is None or number < 0:
        raise InputError(
            f"{statement.title} has '{item or ''}' where a number from 0 up is needed."
        )
    return number


def _runs(statement: Statement) -> tuple[np.ndarray, np.ndarray]:
    """The counts and values of words such as ``3*0.5``, ``3*`` and ``0.5``."""
    text = plain_numbers(statement.text[:-1])
    text = text.replace("\f", " ")
    if not text.isascii():
        text = re.sub(r"\s", " ", text)
    if "," in text:
        # Commas separate values, unless every one of them could be a decimal comma.
        if len(_PAIR.findall(text)) == text.count(","):
            raise _bad_word(statement, text)
        text = text.replace(",", " ")
    if _FOREIGN.search(text) or _BAD_REPEAT.search(text):
        raise _bad_word(statement, text)
    spelled = re.sub(r"\*(?<!\d\*)", "1*", text)
    spelled = re.sub(r"\*(?!\S)", "*nan", spelled)
    try:
        numbers = np.array(spelled.replace("*", " ").split(), float)
    except ValueError:
        raise _bad_word(statement, text) from None
    is_count = _is_count(spelled)
    repeats = np.ones(len(numbers))
    repeats[np.flatnonzero(is_count) + 1] = numbers[is_count]
    return repeats[~is_count], numbers[~is_count]


def _is_count(text: str) -> np.ndarray:
    """For each number in the text, whether a star follows it."""
    codes = np.frombuffer((text + " ").encode("ascii"), np.uint8)
    is_star = codes == ord("*")
    is_gap = is_star | (codes <= ord(" "))
    return is_star[1:][is_gap[1:] & ~is_gap[:-1]]


def _bad_word(statement: Statement, text: str) -> InputError:
    word = _BAD_WORD.search(text)
    return InputError(
        f"{statement.title} holds '{word[0][:40] if word else 'text'}'. Give numbers with a "
        "decimal point and blanks between them, or repeats as 3*0.5."
    )
