"""Dates as they are spelt. Whether the day or the month comes first is never guessed."""

import datetime
import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:length]: k + 1 for k, name in enumerate(_MONTHS.split()) for length in (3, 4, None)}
_CLOCK = re.compile(
    r"(?:t|\s+(?:at\s+|@\s*)?|:(?<=\d{4}:))(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]\.?m)?.*$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_SEPARATORS = re.compile(r"[\s,./\-年月日]+")
_ISO = re.compile(r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}(?:[ T][0-9]{2}:[0-9]{2}:[0-9]{2})?")
_DAY_AND_CLOCK = r"^(?P<day>[^:]*\d)[ T](?P<clock>\d\d?:\d\d.*)$"
_MANY_STAMPS = 1000
_SECONDS_IN_DAY = 86_400
_FIRST_SHORT_YEAR = 1950
# Smaller day counts could as well be Stata's or SAS's, which start in 1960.
_EXCEL_DAYS = range(30_000, 80_000)
# Seconds since 1970, or their thousandths, down to nanoseconds.
_UNIX = r"^(?P<seconds>1[0-9]{9})(?:[0-9]{3}){0,3}(?:\.[0-9]*)?$"

EPOCHS = {"excel": np.datetime64("1899-12-30", "s"), "sas": np.datetime64("1960-01-01", "s")}
NOT_A_DATE = np.datetime64("NaT", "s")


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else _FIRST_SHORT_YEAR + (int(digits) - _FIRST_SHORT_YEAR) % 100


def _from_digits(digits: str) -> datetime.datetime:
    if len(digits) == 5 and int(digits) in _EXCEL_DAYS:
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(int(digits))
    if len(digits) in (9, 10, 13):  # Unix time
        return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=int(digits[:10]))
    if len(digits) not in (4, 6, 8) or not 1600 < int(digits[:4]) < 2300:
        raise ValueError(digits)
    return datetime.datetime(int(digits[:4]), int(digits[4:6] or 1), int(digits[6:] or 1))


def _calendar_day(text: str, dayfirst: bool) -> datetime.datetime:
    if unix := re.match(_UNIX, text):
        return _from_digits(unix["seconds"])
    if digits := re.fullmatch(r"(\d\d(?:[,.\s]\d{3}){2}|\d+)(?:\.0+)?", text):
        return _from_digits(re.sub(r"\D", "", digits[1]))
    if period := re.fullmatch(r"(\d{4})(?:-?q([1-4])|[m/-](\d\d?))", text):
        return datetime.datetime(int(period[1]), 3 * int(period[2]) - 2 if period[2] else int(period[3]), 1)
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text)
    parts = _SEPARATORS.sub(" ", re.sub(r"([a-z]+)", r" \1 ", text)).split()
    if named := [part for part in parts if part in _MONTH_NUMBERS]:
        parts.remove(named[0])
        parts = ["1", *parts] if len(parts) == 1 and len(parts[0]) == 4 else parts
        day, year = parts[::-1] if parts and len(parts[0]) == 4 else parts
        return datetime.datetime(_year(year), _MONTH_NUMBERS[named[0]], int(day))
    first, second, third = parts
    if len(first) == 4:
        return datetime.datetime(int(first), int(second), int(third))
    day, month = (first, second) if dayfirst else (second, first)
    return datetime.datetime(_year(third), int(month), int(day))


def parse_date(text: str, dayfirst: bool) -> np.datetime64:
    """The date and time as written, without their time zone; NaT if `text` is no date in that order."""
    text, seconds = _WEEKDAY.sub("", unicodedata.normalize("NFKC", text).lower().strip("'\"= ")), 0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * clock[4].startswith("p") if clock[4] else int(clock[1])
        text, seconds = text[: clock.start()], 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)
    try:
        return np.datetime64(_calendar_day(text, dayfirst), "s") + np.timedelta64(seconds, "s")
    except (ValueError, OverflowError):
        return NOT_A_DATE


def is_date(text: str) -> bool:
    return not all(np.isnat(parse_date(text, dayfirst)) for dayfirst in (False, True))


def _parse_each(texts: np.ndarray, dayfirst: bool) -> np.ndarray:
    return np.array([parse_date(text, dayfirst) for text in texts], dtype="datetime64[s]")


def parse_dates(texts: np.ndarray, dayfirst: bool) -> np.ndarray:
    """Many stamps have few distinct days and few distinct times, so those are parsed apart."""
    if len(texts) < _MANY_STAMPS:
        return _parse_each(texts, dayfirst)
    cells = pa.array(texts, pa.large_string())
    if re.match(_UNIX, texts[0]) and not (unix := pc.extract_regex(cells, _UNIX)).null_count:
        return unix.field("seconds").cast(pa.int64()).to_numpy().astype("datetime64[s]")
    split = pc.extract_regex(cells, _DAY_AND_CLOCK)
    if split.null_count:
        return _parse_each(texts, dayfirst)
    days, clocks = (split.field(name).dictionary_encode() for name in ("day", "clock"))
    at_midnight = _parse_each(np.array([f"{day} 0:00" for day in days.dictionary.to_pylist()]), dayfirst)
    on_one_day = _parse_each(np.array([f"1970-01-01 {own}" for own in clocks.dictionary.to_pylist()]), False)
    return (
        at_midnight[days.indices.to_numpy()] + (on_one_day - np.datetime64(0, "s"))[clocks.indices.to_numpy()]
    )


def iso_dates(texts: np.ndarray) -> np.ndarray | None:
    """The dates, if all of `texts` are valid ones such as 2019-07-05. Those need no guess, and parse fast."""
    try:
        return texts.astype("datetime64[s]") if all(map(_ISO.fullmatch, texts)) else None
    except ValueError:
        return None


def whole_days(stamps: np.ndarray) -> np.ndarray:
    """Drop the time of day from stamps in seconds.

    NumPy's own casts between units take several times as long.
    """
    stamps = stamps.astype("datetime64[s]", copy=False)
    floored = stamps.view(np.int64) // _SECONDS_IN_DAY
    floored *= _SECONDS_IN_DAY
    days = floored.view(stamps.dtype)
    days[np.isnat(stamps)] = NOT_A_DATE
    return days


def day_counts(texts: np.ndarray) -> np.ndarray | None:
    """The numbers, if all of `texts` could count days since 1899 or 1960."""
    if not len(texts) or not all(re.fullmatch(r"-?\d{1,5}(\.0+)?", text) for text in texts):
        return None
    return texts.astype(float).astype(int)


def day_orders(texts: np.ndarray) -> set[bool]:
    """The values of `dayfirst` that some of `texts` need."""
    valid = {order: ~np.isnat(parse_dates(texts, order)) for order in (False, True)}
    return {order for order in (False, True) if np.any(valid[order] & ~valid[not order])}
