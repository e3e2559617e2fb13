"""The scale on which a mean is tested: which link, and the sample as a weighted regression on it."""

import numpy as np
from jaxtyping import Bool

from kshape._base.arrays import coded_labels
from kshape._regression import LINKS, LOG, LOGIT, Link, mean_outcome
from kshape._testing import Question
from kshape._uncertainty import KnownNoise
from kshape.studies._regression.analysis import design_for
from kshape.studies._regression.arguments import Arguments, Labels, complete_rows
from kshape.studies._regression.controls import MAX_DUMMIES, has_more_values
from kshape.studies._regression.pilot import SeparationError, fitted_pilot, reweighted
from kshape.studies._regression.region import Region
from kshape.studies._regression.sample import Linked, Sample
from kshape.studies._regression.summaries import summary_kind
from kshape.studies._shared.scope import Notes

_LARGEST_TYPICAL_COUNT = 100  # whole numbers with a higher median are taken for amounts
_SHARP_FIT, _DECIDING_ROWS = 0.6, 2000  # Tjur's R² from which separation is looked for, and in so many rows
_CLEARLY_BETTER = 2.0  # standard errors


def _observed(arguments: Arguments) -> np.ndarray:
    y = arguments.numbers["y"][0].values
    return y[np.isfinite(y)]


def _has_effects(arguments: Arguments) -> bool:
    categories = arguments.labels["controls"]
    return bool(arguments.labels["absorb"]) or any(len(own.labels) > MAX_DUMMIES for own in categories)


def given_link(name: str, arguments: Arguments) -> Link | None:
    if name == "identity":
        return None
    if name not in LINKS:
        raise ValueError(f'link must be "identity", "logit" or "log"; got {name!r}')
    link, y, kind, response = (
        LINKS[name],
        _observed(arguments),
        summary_kind(arguments),
        arguments.numbers["y"][0].name,
    )
    if kind == "std_errors" or (kind == "exposure" and link is LOGIT):
        raise ValueError(f'link="{name}" cannot be combined with {kind}')
    if (wrong := y[(y < 0) | ((y > 1) & (link is LOGIT))]).size:
        needs = (
            "between 0 and 1, or a count of events with trials=" if link is LOGIT else "that is not negative"
        )
        raise ValueError(f'link="{name}" needs a y {needs}, but {response} has {wrong[0]:g}')
    if link is LOGIT and _has_effects(arguments):
        raise ValueError(
            f'link="logit" cannot be combined with absorb, nor with a control of over {MAX_DUMMIES} levels: '
            'its fixed effects would bias the curve. Use link="log" or "identity"'
        )
    return link


def natural_link(arguments: Arguments) -> Link | None:
    """The one on which controls are most likely to add up, if there are any and y is binary or a count."""
    y, kind = _observed(arguments), summary_kind(arguments)
    adjusted = arguments.numbers["controls"] or arguments.labels["controls"]
    if not adjusted or kind == "std_errors" or arguments.ranked["y"][0] is not None or not y.size:
        return None
    if kind is None and not (y[0] == round(y[0]) and y.min() >= 0 and np.array_equal(y, y.round())):
        return None
    if kind == "trials" or (kind is None and y.max() == 1):
        return None if _has_effects(arguments) else LOGIT
    return LOG if kind == "exposure" or np.median(y) <= _LARGEST_TYPICAL_COUNT else None


def is_free_of_scale(question: Question) -> bool:
    """Whether the null means the same on every scale: a rise does, and a curvature or a bound does not."""
    slopes = all(own.order == 1 for own in question.constraints)
    return slopes and not question.printed and not np.any(question.bounds)


def _categories(arguments: Arguments) -> list[Labels]:
    numeric = arguments.numbers["controls"] + arguments.numbers["linear_controls"]
    dummies = [
        Labels(name, *coded_labels(np.nan_to_num(values))[::-1])
        for name, values in numeric
        if not has_more_values(values[np.isfinite(values)], 2)
    ]
    return arguments.labels["absorb"] + arguments.labels["controls"] + dummies


def informative_rows(
    arguments: Arguments, link: Link, missing: str, notes: Notes
) -> Bool[np.ndarray, " rows"]:
    """Which rows to keep: all but those in levels whose effect is infinite.

    Rows that are left out for other reasons stay true.
    """
    (response, y), weights = arguments.numbers["y"][0], arguments.one("weights")
    counts = arguments.counts * complete_rows(arguments, missing) * (1 if weights is None else weights > 0)
    keep, categories, settled = np.ones(len(y), bool), _categories(arguments), False
    while not settled:
        settled = True
        for name, codes, _ in categories:
            events, others = (
                np.bincount(codes + 1, counts * keep * own)[codes + 1] for own in (y > 0, y < 1)
            )
            separated = keep & (counts > 0) & ((events == 0) | ((others == 0) & (link is LOGIT)))
            if separated.any():
                keep, settled = keep & ~separated, False
                if not counts[keep].any():
                    raise SeparationError(
                        f"separation: {name} predicts {response} perfectly, which leaves no rows"
                    )
                notes.append(
                    f"{int(counts[separated].sum()):,} row(s) were left out for separation: in their levels "
                    f"of {name}, {response} is always 0{' or always 1' * (link is LOGIT)}, so they say "
                    f"nothing of x."
                )
    return keep


def _require_overlap(sample: Sample, link: Link, predictors: dict[str, np.ndarray]) -> None:
    events, others, failure = sample.y > 0, sample.y < 1, f'so link="{link.name}" has no finite fit'
    if not events.any() or (link is LOGIT and not others.any()):
        raise SeparationError(f"separation: {sample.response} is always {sample.y[0]:g}, {failure}")
    for name, values in predictors.items() if link is LOGIT else ():
        if values[events].min() > values[others].max() or values[events].max() < values[others].min():
            raise SeparationError(
                f"separation: a threshold of {name} predicts {sample.response} perfectly, {failure}. Use "
                f'link="identity"'
            )


def _separating_index(sample: Sample, pilot: np.ndarray) -> np.ndarray:
    """A line in x and the controls that parts events from the rest, if there is one; otherwise the pilot."""
    sign, fitted = np.where(sample.y > 0, 1.0, -1.0), LOGIT.mean(pilot)
    if (sample.y % 1).any() or fitted[sign > 0].mean() - fitted[sign < 0].mean() < _SHARP_FIT:
        return pilot
    from scipy.optimize import linprog

    columns = sample.x if sample.controls is None else np.hstack([sample.x, sample.controls])
    columns = np.column_stack([np.ones(len(sign)), (columns - columns.mean(0)) / columns.std(0)])
    nearest = np.argsort(sign * pilot)[:_DECIDING_ROWS]
    limits = -sign[nearest, None] * columns[nearest], -np.ones(len(nearest))
    found = linprog(np.zeros(columns.shape[1]), *limits, bounds=(None, None))
    return columns @ found.x if found.success else pilot


def _grain(sample: Sample, link: Link) -> np.ndarray | float:
    """What one event adds to y. For an amount it is a small one that occurs."""
    y = sample.y
    if sample.summaries is not None:
        return 1 / sample.summaries.sizes
    if np.array_equal(y, y.round()):
        return 1.0
    return float(np.quantile(y[y > 0], 0.25 * (link is LOG and y.min() == 0)))


def on_scale(sample: Sample, region: Region, link: Link, *, chosen: bool) -> Sample:
    """With the working outcome of a last round of Fisher scoring as y, and its weights."""
    names = sample.names + (list(sample.watched.interacting[:-1]) if sample.watched else [])
    columns = [*sample.x.T, *(() if sample.controls is None else sample.controls.T)]
    _require_overlap(sample, link, dict(zip(names, columns, strict=False)))
    grain = _grain(sample, link)
    pilot = fitted_pilot(sample, region, link, grain)
    if link is LOGIT:
        _require_overlap(
            sample, link, {"a combination of x and the controls": _separating_index(sample, pilot)}
        )
    mean = link.mean(pilot)
    dispersion = grain
    if link is LOG and sample.summaries is None:  # a mean below one event needs both 0 and more to occur
        dispersion = grain * (1 - mean / grain).clip(min=1e-3)
    variance = dispersion / link.variance(mean)
    known = KnownNoise(variance, link.skewing(mean) * np.sqrt(variance))
    linked = Linked(link, chosen, sample.y, link.variance(mean))
    return reweighted(sample, linked.slope)._replace(
        y=link.working(sample.y, pilot), known=known, linked=linked
    )


def fits_clearly_worse(question: Question, linked: Sample, plain: Sample, region: Region) -> bool:
    """Whether the controls add up better on y's own scale, by the squared errors there."""
    assert linked.linked is not None
    outcomes = (mean_outcome(design_for(question, own, region), own.y) for own in (linked, plain))
    of_link, of_plain = (own.unit * own.influence.residuals for own in outcomes)
    excess = (of_link * linked.linked.slope) ** 2 - of_plain**2
    weighted = excess * plain.mass
    return bool(weighted.sum() > _CLEARLY_BETTER * np.sqrt(weighted**2 @ (1 / plain.repeats)))
