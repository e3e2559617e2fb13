"""The rows of a regression, ready to be fitted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import coded_labels
from kshape._fitting import FixedEffects
from kshape._regression import MIN_ROWS, Bends, Link, Watched
from kshape._uncertainty import (
    Dependence,
    IndependentRows,
    KnownNoise,
    checked_persistence,
    chosen_dependence,
    make_maps,
)
from kshape.studies._regression.adjusting import adjustment
from kshape.studies._regression.arguments import Arguments, Labels, Numeric, usable_rows
from kshape.studies._regression.controls import MAX_DUMMIES
from kshape.studies._regression.stray_codes import warn_of_stray_codes
from kshape.studies._regression.summaries import FEWEST_ROWS, Summaries, summary_kind
from kshape.studies._shared.scope import Notes

_ABSORBED = 1e-13


class Reach(NamedTuple):
    """How far the noise of one row may be correlated with that of others."""

    hac: bool | int = False
    half_life: float | None = None
    radius: float | None = None


class Quantile(NamedTuple):
    """A sample's `y` then holds pseudo-outcomes, whose mean is this quantile to first order."""

    level: float
    outcome: Float[np.ndarray, " rows"]  # the one that is tested
    tied: bool  # whether that one has many ties
    before_spreading: Float[np.ndarray, " rows"] | None  # the given one, if its ties were spread for the test

    @property
    def rarity(self) -> float:
        """About how much a row says of it, where one of a median counts 1."""
        return 2 * min(self.level, 1 - self.level)


class Linked(NamedTuple):
    """A sample's `y` and weights are then those of a weighted regression on this link's scale."""

    link: Link
    chosen: bool  # by the study, and not by the user
    observed: Float[np.ndarray, " rows"]
    slope: Float[np.ndarray, " rows"]  # of the mean on that scale, by which the weights were multiplied


class Sample(NamedTuple):
    x: Float[np.ndarray, "rows d"]
    y: Float[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"] | None  # with mean 1
    counts: Float[np.ndarray, " rows"] | None  # how many observations each row stands for
    repeats: Float[np.ndarray, " rows"]  # the same, or ones
    mass: Float[np.ndarray, " rows"]  # each row's part in a weighted mean, times `size`
    names: list[str]  # of the regressors
    dated: list[bool]  # which of them were dates, and are now years
    ranked: dict[str, list[list[str] | None]]  # see `Arguments`
    response: str
    dropped: int
    group: Int[np.ndarray, " rows"] | None  # with `by`
    controls: Float[np.ndarray, "rows controls"] | None = None  # centred
    bends: Bends | None = None
    watched: Watched | None = None
    entered: str = ""  # how the controls did, in words
    effects: FixedEffects | None = None
    absorbed: str = ""  # their description
    clusters: Int[np.ndarray, "rows ways"] | None = None
    dependence: Dependence = IndependentRows()
    quantile: Quantile | None = None
    summaries: Summaries | None = None
    known: KnownNoise | None = None
    linked: Linked | None = None
    instruments: tuple[list[Numeric], list[Labels]] = ([], [])
    unlinked: str = ""  # why a binary or a count outcome with controls stays on its own scale

    @property
    def size(self) -> int:
        return len(self.y) if self.counts is None else int(self.counts.sum())

    @property
    def absorbed_df(self) -> int:
        return 0 if self.effects is None else self.effects.count - self.effects.ways

    @property
    def n_controls(self) -> int:
        return 0 if self.controls is None else self.controls.shape[1]


def _stacked_codes(ways: list[Labels]) -> Int[np.ndarray, "rows ways"]:
    """The codes of each way. They are renumbered, since levels may have lost all their rows."""
    return np.column_stack([coded_labels(way.codes)[1] for way in ways])


def _with_effects(sample: Sample, ways: list[Labels]) -> Sample:
    codes, mass = _stacked_codes(ways), sample.mass
    effects = FixedEffects(codes, mass)
    centred = sample.x - np.average(sample.x, axis=0, weights=mass)
    within = effects.removed(centred)
    for k, name in enumerate(sample.names):
        if mass @ within[:, k] ** 2 <= _ABSORBED * (mass @ centred[:, k] ** 2):
            raise ValueError(
                f"the fixed effects ({', '.join(way.name for way in ways)}) absorb {name}: it does not "
                "vary once they are removed, so the data cannot show its effect. Absorb fewer ways"
            )
    described = [f"{way.name} ({own.max() + 1:,} levels)" for way, own in zip(ways, codes.T, strict=True)]
    return sample._replace(effects=effects, absorbed=", ".join(described))


def _degrees(coordinates: list[Numeric]) -> Float[np.ndarray, "rows 2"]:
    if len(coordinates) != 2:
        raise ValueError(f"coordinates needs two columns, latitude and longitude, but has {len(coordinates)}")
    for (name, values), meaning, limit in zip(coordinates, ("latitude", "longitude"), (90, 360), strict=True):
        if abs(far := values[np.abs(values).argmax()]) > limit:
            raise ValueError(
                f"coordinates are latitude and then longitude, in degrees, but the {meaning} ({name}) holds "
                f"{far:g}: are they swapped, or in metres?"
            )
    return np.column_stack([own.values for own in coordinates])


def _with_dependence(sample: Sample, arguments: Arguments, reach: Reach) -> Sample:
    ways, coordinates = arguments.labels["clusters"], arguments.numbers["coordinates"]
    clusters = _stacked_codes(ways) if ways else None
    strata = _stacked_codes(arguments.labels["strata"])[:, 0] if arguments.labels["strata"] else None
    for way in ways:
        if strata is None and way.codes.min() == way.codes.max():
            raise ValueError(f"{way.name} needs at least two distinct labels, to serve as clusters")
    dependence = chosen_dependence(
        [] if clusters is None else list(clusters.T),
        checked_persistence(reach.hac, reach.half_life, len(sample.y)),
        strata,
        make_maps(_degrees(coordinates), sample.repeats) if coordinates else None,
        reach.radius,
    )
    return sample._replace(clusters=clusters, dependence=dependence)


def _require_rows(size: int, needed: int, notes: Notes) -> None:
    if size < needed:
        hint = ["For a table of rates or means, give trials, exposure or std_errors."] * (
            FEWEST_ROWS <= size < MIN_ROWS <= needed
        )
        raise ValueError(
            " ".join([f"this regression needs at least {needed:,} rows, and has {size:,}.", *notes, *hint])
        )


def _plain_sample(arguments: Arguments, dropped: int) -> Sample:
    regressors, (response, y) = arguments.numbers["x"], arguments.numbers["y"][0]
    for name, column in regressors:
        if column.min() == column.max():
            raise ValueError(f"{name} is constant, so the data cannot show a shape in it")
    weight, counts = arguments.one("weights"), arguments.one("frequencies")
    weight = None if weight is None else weight / np.average(weight, weights=counts)
    repeats = np.ones(len(y)) if counts is None else counts.copy()  # the report may read them later
    mass = repeats if weight is None else weight * repeats
    return Sample(
        x=np.column_stack([own.values for own in regressors]),
        y=y,
        weight=weight,
        counts=None if counts is None else repeats,
        repeats=repeats,
        mass=mass,
        names=[own.name for own in regressors],
        dated=arguments.dated,
        ranked=arguments.ranked,
        response=response,
        dropped=dropped,
        group=arguments.labels["by"][0].codes if arguments.labels["by"] else None,
        instruments=(arguments.numbers["instruments"], arguments.labels["instruments"]),
        summaries=Summaries(kind, arguments.numbers[kind][0].values)
        if (kind := summary_kind(arguments))
        else None,
    )


def make_sample(arguments: Arguments, axis: int, *, reach: Reach, missing: str, notes: Notes) -> Sample:
    if arguments.numbers["frequencies"] and checked_persistence(reach.hac, reach.half_life, arguments.rows):
        raise ValueError("hac needs a row for each period, so it cannot be combined with frequencies")
    categories = arguments.labels["controls"]
    ways = arguments.labels["absorb"] + [own for own in categories if len(own.labels) > MAX_DUMMIES]
    categories = [own for own in categories if len(own.labels) <= MAX_DUMMIES]
    arguments = arguments._replace(labels=arguments.labels | {"absorb": ways, "controls": categories})
    arguments, dropped = usable_rows(arguments, missing, notes)
    counts = arguments.one("frequencies")
    dependent = reach != Reach() or any(arguments.labels[role] for role in ("clusters", "strata"))
    fewest = FEWEST_ROWS if summary_kind(arguments) and not dependent else MIN_ROWS
    _require_rows(arguments.rows if counts is None else int(counts.sum()), fewest, notes)
    sample = _plain_sample(arguments, dropped)
    warn_of_stray_codes(arguments, notes)
    if ways:
        sample = _with_effects(sample, arguments.labels["absorb"])
    lines, bends, watched, entered = adjustment(
        arguments, axis, sample.counts, sample.mass, sample.effects, notes
    )
    sample = sample._replace(controls=lines, bends=bends, watched=watched, entered=entered)
    adjustments = 2 * (len(sample.names) - 1) + sample.n_controls + sample.absorbed_df
    _require_rows(sample.size, fewest + adjustments, notes)
    return _with_dependence(sample, arguments, reach)
