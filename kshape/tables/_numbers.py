"""Numbers as they are typed: either decimal mark, thousands separators, and currency and other signs."""

import re

import numpy as np
import pandas as pd

MISSING = frozenset(
    [
        "",
        ".",
        "-",
        "--",
        "–",
        "—",
        "?",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "nat",
        "null",
        "none",
        "<na>",
        "#n/a",
        "\\n",
    ]
) | {"#div/0!", "#value!", "#num!", "#ref!"}

_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_ORNAMENTS = re.compile(r'^=?["\']|"$|[$€£¥\u200b]|\b(?:USD|EUR|GBP|CHF)\b')


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), r"[\s'’" + {".": ",", ",": "."}[decimal] + "]"
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}|\d*"
    return re.compile(rf"([+-]?)\s*({whole})(?:{mark}(\d*))?([eE][+-]?\d+)?\s*(%?)(-?)")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def parse_number(text: str, decimal: str) -> float:
    """NaN if `text` is no number under that decimal mark."""
    text = _ORNAMENTS.sub("", text.translate(_FULL_WIDTH)).strip().replace("−", "-").replace("–", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    if re.fullmatch(r"[+-]?inf(inity)?", text, re.IGNORECASE):
        return float(text)
    found = _PATTERNS[decimal].fullmatch(text)
    if not found or not (found[2] or found[3]) or (found[1] and found[6]):
        return np.nan
    sign, whole, fraction, exponent, percent, minus = found.groups("")
    digits = re.sub(r"\D", "", whole)
    return float(f"{sign}{minus}0{digits}.{fraction}e{int(exponent[1:] or 0) - 2 * len(percent)}")


def is_number(text: str) -> bool:
    return bool(re.fullmatch(_PLAIN, text)) or any(not np.isnan(parse_number(text, mark)) for mark in ".,")


def parse_numbers(texts: np.ndarray, decimal: str) -> np.ndarray:
    plain = (
        pd.Series(texts, dtype=str).str.fullmatch(_PLAIN if decimal == "." else r"[+-]?[0-9]+").to_numpy(bool)
    )
    values = np.empty(len(texts))
    values[plain] = texts[plain].astype(float)
    values[~plain] = [parse_number(text, decimal) for text in texts[~plain]]
    return values


def decimal_marks(texts: np.ndarray) -> set[str]:
    """The marks that some of `texts` need, because the other mark makes no number of them."""
    valid = {mark: ~np.isnan(parse_numbers(texts, mark)) for mark in ".,"}
    return {mark for mark, other in (".,", ",.") if np.any(valid[mark] & ~valid[other])}
