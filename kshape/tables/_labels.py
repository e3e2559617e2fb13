"""What the labels on a column's numbers say: that they are categories, or that some are no answers."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

_PHRASES = (
    r"refus(ed|al|es)?|missing|don.?t know|do(es)? not know|not known|no (answer|response|data)|"
    r"not (applicable|available|ascertained|answered|asked|reported|stated|in universe)|inapplicable|"
    r"prefer not|dk|iap|niu|keine angabe|trifft nicht zu|wei(ß|ss) nicht|ne sait pas|"
    r"non.?response|manquant|no (sabe|contesta)"
)
_MENTIONED = re.compile(rf"\b({_PHRASES})\b", re.IGNORECASE)
# A whole label or clause, so that "Missing teeth" and "Refuse collector" stay answers.
_NO_ANSWER = re.compile(
    rf"(^|[^\w\s']|\d|\bor\b)\s*(i )?({_PHRASES})( (to (answer|say)|value|data))?\s*($|[^\w\s']|\bor\b)",
    re.IGNORECASE,
)
_NINES = re.compile(r"9+\d")


class Meaning(NamedTuple):
    categorical: bool
    unanswered: list[float]  # codes that stand for no value
    remarked: list[float]  # values of a quantity that have a label, such as 89 for "89 or older"


def spelt(code: object) -> str:
    return f"{code:.17g}" if isinstance(code, float) and code.is_integer() else str(code)


def distinct_labels(labels: Mapping[object, str]) -> dict[str, str]:
    """Each code's label, by the code's spelling. Codes that share a label stay apart."""
    uses = Counter(labels.values())
    return {
        spelt(code): text if uses[text] == 1 and text else f"{text} ({spelt(code)})".strip()
        for code, text in labels.items()
    }


def _stands_apart(code: float, label: str, others: np.ndarray) -> bool:
    """Surveys code a missing answer below zero or with nines. A top code's label repeats its number."""
    if not len(others) or (code > 0 and spelt(code) in re.sub(r"^\W*\d+[.\])]\s|[,.]", "", label)):
        return False
    if code < 0:
        return bool(others.min() >= 0)
    return bool(_NINES.fullmatch(spelt(code))) and code > others.max() + 1


def _no_answers(named: Mapping[float, str], seen: np.ndarray) -> list[float]:
    """A label that only mentions no answer counts if its code lies beyond a gap from the others."""
    if 2 * sum(len(own) == 2 and own.isupper() for own in named.values()) > len(named):  # "DK" is Denmark
        named = {code: label for code, label in named.items() if len(label) > 2}
    mentioned = [code for code, label in named.items() if _MENTIONED.search(label)]
    others = np.setdiff1d(seen, mentioned)
    low, high = (min(others.min(), 0), others.max() + 1) if len(others) else (-np.inf, np.inf)
    return [code for code in mentioned if _NO_ANSWER.search(named[code]) or not low <= code <= high]


def meaning(values: np.ndarray, labels: Mapping[str, str]) -> Meaning:
    """A column holds categories if most of its distinct answers have labels."""
    seen = np.unique(values[~np.isnan(values)])
    named = {code: labels[spelt(code)] for code in seen.tolist() if spelt(code) in labels}
    unanswered = _no_answers(named, seen)
    answers = np.setdiff1d(seen, unanswered)
    bare = np.setdiff1d(answers, list(named))
    if 2 * len(bare) < len(answers):
        return Meaning(True, unanswered, [])
    unanswered += [
        code for code in named if code not in unanswered and _stands_apart(code, named[code], bare)
    ]
    return Meaning(False, unanswered, [code for code in named if code not in unanswered])
