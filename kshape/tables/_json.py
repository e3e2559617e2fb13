"""JSON and JSON lines, as a frame."""

import json

import pandas as pd

from kshape.tables._dates import is_date
from kshape.tables._numbers import LONGEST_EXACT


def _whole_number(digits: str) -> int | str:
    """A long id stays text, since a float would round it."""
    return number if abs(number := int(digits)) < LONGEST_EXACT else digits


def _documents(text: str) -> list[object]:
    """One, or several in a row."""
    decoder, place, found = json.JSONDecoder(parse_int=_whole_number), 0, []
    text = text.strip()
    while place < len(text):
        try:
            document, place = decoder.raw_decode(text, place)
        except json.JSONDecodeError as error:
            raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
        found.append(document)
        while text[place : place + 1].isspace():
            place += 1
    return found


def _are_records(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(own, dict) for own in value)


def _records_within(document: object) -> dict[str, list[dict[str, object]]]:
    """The lists of records within a document, by key. Web services wrap their rows in a reply."""
    if not isinstance(document, dict):
        return {}
    found = {key: value for key, value in document.items() if _are_records(value)}
    for value in () if found else document.values():
        found |= _records_within(value)
    return found


def _counts_rows(keys: list[str]) -> bool:
    return all(key.isdigit() or is_date(key) for key in keys[:100])


def _from_mappings(document: dict[str, dict[str, object]]) -> pd.DataFrame:
    """A mapping for each column, or for each row."""
    by_row = _counts_rows(list(document)) and not _counts_rows(list(next(iter(document.values()))))
    frame = pd.DataFrame.from_dict(document, orient="index" if by_row else "columns")
    counted = all(len(key) < 8 and key.isdigit() for key in frame.index)
    return frame if counted else frame.rename_axis("index")


def _frame(document: object) -> pd.DataFrame:
    if _are_records(document):
        return pd.json_normalize(document)
    if isinstance(document, list) and all(isinstance(row, list) for row in document):
        if not all(isinstance(name, str) for name in document[0]):
            raise ValueError("the JSON holds rows without names: its first row must name the columns")
        return pd.DataFrame(document[1:], columns=document[0])
    if isinstance(document, dict):
        if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
            return pd.DataFrame(document["data"], columns=document["columns"])
        if len(within := _records_within(document)) > 1:
            raise ValueError(f"the JSON holds several tables ({', '.join(within)}): keep one")
        if within:
            return pd.json_normalize(*within.values())
        if all(isinstance(own, list) for own in document.values()):
            return pd.DataFrame(document)
        if all(isinstance(own, dict) for own in document.values()):
            return _from_mappings(document)
    raise ValueError("the JSON holds no table: a list of records, or of values for each column")


def json_frame(text: str) -> pd.DataFrame:
    documents = _documents(text)
    if len(documents) == 1:
        return _frame(documents[0])
    if all(len(_records_within(own)) == 1 for own in documents):  # a reply on each line
        return pd.concat(map(_with_envelope, documents), ignore_index=True)
    return _frame(documents)


def _with_envelope(reply: object) -> pd.DataFrame:
    """What a reply says of all its rows, such as its time, becomes columns."""
    frame = _frame(reply)
    plain = reply.items() if isinstance(reply, dict) else ()
    return frame.assign(
        **{key: own for key, own in plain if key not in frame and not isinstance(own, list | dict)}
    )
