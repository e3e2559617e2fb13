"""What the names of portfolios say about their order."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_YEARS_IN = {"d": 1 / 365.25, "w": 7 / 365.25, "m": 1 / 12, "y": 1.0}
_MATURITY = re.compile(
    r"(\D*?)(\d+(?:\.\d+)?)[ _-]?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)(\b\D*)?",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"(\D*?)(\d+(?:\.\d+)?)(\D*)")
_TWO_SORTS = re.compile(r"(\S+) (\S+)|([A-Za-z]+\d+)[._-]?([A-Za-z]+\d+)")


class Characteristic(NamedTuple):
    name: str
    values: list[float]
    spaced: bool  # whether the distances between the values mean anything


def _as_number(name: str) -> float | None:
    return float(name) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", name) else None


def characteristic_in(names: Sequence[str]) -> Characteristic | None:
    """Numbers, maturities with units, or one stem with a number, such as P1, P10, P2."""
    numbers = [number for name in names if (number := _as_number(name)) is not None]
    if len(numbers) == len(names):
        return Characteristic("the characteristic", numbers, True)
    maturities = list(filter(None, map(_MATURITY.fullmatch, names)))
    if len(maturities) == len(names) and len({found[1] for found in maturities}) == 1:
        years = [float(found[2]) * _YEARS_IN[found[3][0].lower()] for found in maturities]
        return Characteristic("maturity in years", years, True)
    numbered = list(filter(None, map(_NUMBERED.fullmatch, names)))
    if len(numbered) == len(names) and len({(found[1].lower(), found[3]) for found in numbered}) == 1:
        return Characteristic("rank", [float(found[2]) for found in numbered], False)
    return None


def two_way_groups(names: Sequence[str]) -> list[list[str]] | None:
    """The rows of a two-way sort, such as size by value, in which the second sort runs fastest."""
    matches = list(filter(None, map(_TWO_SORTS.fullmatch, names)))
    if len(matches) < max(len(names), 4):
        return None
    second = [found[2] or found[4] for found in matches]
    width = len(set(second))
    repeating = width < len(names) and second == second[:width] * (len(names) // width)
    if width < 2:
        return None
    if not repeating:  # French's files name the corners SMALL LoBM and BIG HiBM, and the rest ME1 BM2
        width = next((k + 1 for k, name in enumerate(second) if name.startswith("Hi")), 0)
        if not second[0].startswith("Lo") or not 1 < width < len(names) or len(names) % width:
            return None
    return [list(names[start : start + width]) for start in range(0, len(names), width)]
