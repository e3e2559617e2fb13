"""Numbers as they are typed: either decimal mark, thousands separators, and currency and other signs."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# What only programs write, and so is missing in a column of text too.
NEVER_LABELS = frozenset(
    ["NaN", "nan", "NaT", "NULL", "null", "N/A", "n/a", "<NA>", "\\N", ".",
     "#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"]
)  # fmt: skip
# Missing among numbers or dates, in any case.
MISSING = frozenset(map(str.lower, NEVER_LABELS)) | {
    "", "-", "--", "–", "—", "?", "na", "n.a.", "none", "-nan", "+nan", "-nan(ind)",
}  # fmt: skip
LONGEST_EXACT = 2**53  # from here on, floats skip whole numbers

_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_LIKE_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}(?:[eE]|$)"
_FEW_TEXTS = 20  # for which calls of pyarrow would cost most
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


def _are_plain(cells: pa.Array, decimal: str) -> np.ndarray:
    pattern = _PLAIN.replace(r"\.", f"[{decimal}]")
    return pc.match_substring_regex(cells, f"^{pattern}$").to_numpy(zero_copy_only=False)


def parse_numbers(texts: np.ndarray, decimal: str) -> np.ndarray:
    """`parse_number` of each. Plain ones, with either mark, are settled by pyarrow."""
    values, unusual = np.full(len(texts), np.nan), np.ones(len(texts), bool)
    if len(texts) > _FEW_TEXTS:
        cells = pa.array(texts, pa.large_string())
        plain = _are_plain(cells, decimal)
        with_points = pc.replace_substring(cells.filter(pa.array(plain)), ",", ".")
        values[plain] = with_points.cast(pa.float64()).to_numpy()
        if plain.all():
            return values
        grouped = pc.match_substring_regex(cells, _LIKE_THOUSANDS).to_numpy(zero_copy_only=False)
        unusual = ~plain & (grouped | ~_are_plain(cells, "," if decimal == "." else "."))
    values[unusual] = [parse_number(text, decimal) for text in texts[unusual]]
    return values


def decimal_marks(texts: np.ndarray) -> list[str]:
    """Those that some of `texts` need, since the other makes no number of them, in order of appearance."""
    valid = {mark: ~np.isnan(parse_numbers(texts, mark)) for mark in ".,"}
    needing = {mark: valid[mark] & ~valid[other] for mark, other in (".,", ",.")}
    return sorted(
        (mark for mark, own in needing.items() if own.any()), key=lambda mark: needing[mark].argmax()
    )
