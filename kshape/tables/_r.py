"""R's .rds and .rda files, by way of rdata, with the classes that it leaves as bare numbers."""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

Attributes = Mapping[str, np.ndarray]


def _from_1970(unit: str, counts: np.ndarray, attributes: Attributes) -> pd.DatetimeIndex:
    stamps = pd.to_datetime(np.ma.filled(counts.astype(float), np.nan), unit=unit, utc=True)
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    return stamps.tz_convert(zone).tz_localize(None)


def r_tables(data: bytes) -> dict[str, pd.DataFrame]:
    """The data frames of an .rda file by name, or the one of an .rds file."""
    import rdata

    def frame_with_labels(columns: Mapping[str, object], attributes: Attributes) -> pd.DataFrame:
        coded = {name: own for name, own in columns.items() if isinstance(own, tuple)}
        plain = {name: coded[name][0] if name in coded else own for name, own in columns.items()}
        frame = rdata.conversion.dataframe_constructor(plain, attributes).rename(columns=str)
        frame.attrs["labels"] = {str(name): own[1] for name, own in coded.items()}
        frame.attrs["declared"] = {str(name): own[2] for name, own in coded.items()}
        return frame

    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "data.frame": frame_with_labels,
        "Date": partial(_from_1970, "D"),
        "POSIXct": partial(_from_1970, "s"),
        "haven_labelled": _with_labels,
        "integer64": _long_integers,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes, such as tibbles, that are read as their parent is
        extension = ".rda" if data.startswith(b"RD") else ".rds"
        found = rdata.conversion.convert(rdata.parser.parse_data(data, extension=extension), classes)
    named = found if isinstance(found, dict) else {"data": found}
    return {str(name): own for name, own in named.items() if isinstance(own, pd.DataFrame)}


def _with_labels(
    codes: np.ndarray, attributes: Attributes
) -> tuple[np.ndarray, dict[object, str], list[object]]:
    """A column that R's haven brought from Stata or SPSS, without its declared missing values.

    Its labels come too, and the declared values that occurred.
    """
    declared = np.isin(codes, attributes.get("na_values", ()))
    if "na_range" in attributes:
        declared |= (attributes["na_range"][0] <= codes) & (codes <= attributes["na_range"][1])
    if dropped := np.unique(np.ma.getdata(codes)[declared]).tolist():
        codes = pd.Series(codes).mask(declared).to_numpy()
    by_name: Mapping[str, object] = getattr(attributes.get("labels"), "to_series", dict)()
    return codes, {code: str(name) for name, code in by_name.items()}, dropped


def _long_integers(bits: np.ndarray, attributes: Attributes) -> pd.arrays.IntegerArray:
    """R's bit64 keeps them in the bytes of doubles, and the lowest stands for a missing one."""
    values = np.ma.getdata(bits).astype(float).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)
