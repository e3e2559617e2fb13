"""Every correction and tuned constant of the regression test, and how to switch each off.

A switch names the design of `benchmarks.audit` on which it should matter most.
"""

import contextlib
import importlib
import inspect
import textwrap
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

from kshape._testing import window_spans


def _found(place: str) -> Any:
    """What stands at "module" or "module:name"."""
    module, _, name = place.partition(":")
    return reduce(getattr, name.split(".") if name else [], importlib.import_module(f"kshape.{module}"))


@contextlib.contextmanager
def _set(place: str, name: str, value: Any) -> Iterator[None]:
    owner = _found(place)
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextlib.contextmanager
def _edited(place: str, old: str, new: str) -> Iterator[None]:
    """The function runs with `new` in place of `old` in its source."""
    function = inspect.unwrap(_found(place))
    source, namespace = textwrap.dedent(inspect.getsource(function)), dict(function.__globals__)
    if old not in source:
        raise ValueError(f"{place} no longer holds {old!r}")
    exec(source.replace(old, new), namespace)
    before, function.__code__ = function.__code__, inspect.unwrap(namespace[function.__name__]).__code__
    try:
        yield
    finally:
        function.__code__ = before


class Switch(NamedTuple):
    design: str
    change: Callable[[], contextlib.AbstractContextManager[None]]

    @contextlib.contextmanager
    def off(self) -> Iterator[None]:
        window_spans.cache_clear()
        try:
            with self.change():
                yield
        finally:
            window_spans.cache_clear()


def constant(design: str, name: str, value: Any, place: str = "_base.constants") -> Switch:
    return Switch(design, partial(_set, place, name, value))


def edit(design: str, place: str, old: str, new: str) -> Switch:
    return Switch(design, partial(_edited, place, old, new))


_NOISE, _ROWS = "_uncertainty.noise:", "_uncertainty.independent_rows:"
_JACKKNIFE, _CORRELATED = "_uncertainty.jackknife:", "_uncertainty.correlated_rows:"
_SPREAD, _STUDY = "_uncertainty.spread:", "studies._regression."
_SPANS, _BENDS = "_testing.cell_windows:window_spans", "_regression.bends:"
_CONFOUNDING = "_regression.confounding"

# By the step of the method: what is switched off, and what replaces it.
SWITCHES: dict[str, dict[str, Switch]] = {
    "cells": {
        "`CELLS`: 31": constant("a dip of 3% of x", "CELLS", 31),
        "`FINEST_CELLS`: 63": constant("a dip of 0.5% of x", "FINEST_CELLS", 63),
        "`ROWS_PER_CELL`: 8": constant("a narrow fall", "ROWS_PER_CELL", 8),
        "`VALUES_PER_SLOPE`: one slope": constant("a narrow bend", "VALUES_PER_SLOPE", 10**9),
        "fewer slopes under uneven weights": edit(
            "means of counties", "_regression.design:_slopes", "effective //", "layout.distinct //"
        ),
        "several values a bin, for controls that go with x": edit(
            "a control by state", "_regression.cells:cut", "if len(controls) and", "if False and"
        ),
        "`KNOTS` for other regressors: none": constant("sin 5x₂, with little noise", "KNOTS", 0),
        "their slopes' variation with x": edit(
            "the slope in x₂ falls with x₁", _STUDY + "others:_varying_slopes", "if affordable <", "if 0 <"
        ),
    },
    "smooth terms": {
        "the usual terms": edit("a fall beside a wave", _BENDS + "_usual_terms", "constants.MOST_TERMS", "0"),
        "further terms that predict x": constant("x and y share a wave", "_CLEAR_GAIN", 1e9, _CONFOUNDING),
        "steps of a control that predict x": edit(
            "x and y share a jump", _CONFOUNDING + ":likeliest_steps", "is_clear * ", "0 * "
        ),
        "their exact places": edit(
            "x and y share a jump", _CONFOUNDING + ":with_exact_steps", "& step.any()", "& False"
        ),
        "`ROWS_PER_TERM`: no limit": constant("a fall beside 20 lines", "ROWS_PER_TERM", 1e-9),
        "more terms where x bends": constant(
            "x bends in one of 20 controls", "ROWS_PER_CONFOUNDING_TERM", 1e9
        ),
        "`_CLEAR_BEND`: none": constant("a fall beside 20 lines", "_CLEAR_BEND", -1e9, _CONFOUNDING),
        "terms in the controls' index": edit(
            "a product of controls", _BENDS + "make_bends", "if len(lines) > 1", "if False"
        ),
        "the product that predicts x": constant(
            "x and y share a product", "_CLEAR_PRODUCT", 1e9, _CONFOUNDING
        ),
        "the corner that predicts x": constant("x and y share a corner", "_CLEAR_CORNER", 1e9, _CONFOUNDING),
        "the step that predicts x": constant(
            "x and y jump in a corner", "_CLEAR_STEP", 1e9, _STUDY + "causes"
        ),
        "strips of the other regressors": constant(
            "the lesser of two inputs", "_MOST_STRIPS", 1, _STUDY + "strips"
        ),
        "a slope across each strip that varies with x": edit(
            "a product of two inputs", _STUDY + "strips:_slopes_across", "order == 2", "False"
        ),
    },
    "windows": {
        "`ROWS_PER_WINDOW`: 1": constant("a narrow fall", "ROWS_PER_WINDOW", (1, 1, 1)),
        "`TAPER`: none": constant("a narrow fall", "TAPER", 1e-9),
        "`FAVOURED_SHARE` of the whole: 0": edit(
            "a falling line", _SPANS, "else constants.FAVOURED_SHARE", "else 0"
        ),
        "`FAVOURED_SHARE` of the ends: 0": edit(
            "a fall at the end", _SPANS, "width * places", "width * (0 * places + 1 / len(starts))"
        ),
        "`WHOLE_SHARE_OF_EQUALITY`: 0.15": constant(
            'a line, against "constant"', "WHOLE_SHARE_OF_EQUALITY", 0.15
        ),
        "`BUMP_SHARE`: 0": constant('a bump, against "linear"', "BUMP_SHARE", 0.0),
        "`ARM_SHARE`: 0": constant("a V is shown to turn", "ARM_SHARE", 0.0),
        "`ARM_SHARE_OF_NULL`: 0.5": constant("a W, against a U", "ARM_SHARE_OF_NULL", 0.5),
        "`BULK`: no damping of tails": constant("a fall in log x", "BULK", 1e9),
        "selection by `SLACK_Z`, and its price": constant(
            "a fall at the end", "selects", False, "_testing.hypotheses:Question"
        ),
        "`SELECTION_PRICE`: 1": constant("flat", "SELECTION_PRICE", 1.0),
    },
    "independent rows": {
        "`BANDWIDTHS`: no pooling": constant("a narrow fall", "BANDWIDTHS", (1e-4,)),
        "`BANDWIDTHS`: the widest alone": constant("a dip where noise is low", "BANDWIDTHS", (10.0,)),
        "`SELF_RELIANCE`: none": constant("a small, quiet group is lower", "SELF_RELIANCE", 1e9),
        "the raise to a window's own variance": constant("one noisy dose of twelve", "DOUBT", 1e12),
        "`DOUBT` of an excess: 0": constant("a narrow fall", "DOUBT", 0.0),
        "degrees of freedom": edit(
            "flat, 15 rows", "_uncertainty.moments:_normal_scores", "    ratio =", "    df = 1e9\n    ratio ="
        ),
        "skewness": edit(
            "lognormal at its bound",
            "_uncertainty.skewness:unskewed",
            "    # Mirrored",
            "    return t\n    # Mirrored",
        ),
        "the garrote on skewness": edit(
            'a low mean, against "positive"', _NOISE + "cell_noise", "quotient(12.0", "quotient(0.0"
        ),
        "`HIDDEN_SKEWNESS`: 0": constant("exp(2·noise) at its bound", "HIDDEN_SKEWNESS", 0.0),
        "`LEAST_OWN_SHARE`: 0": constant("exp(1.5·noise) at its bound", "LEAST_OWN_SHARE", 0.0),
        "`MOST_STRENGTHENING`: 0": constant("rare events fall", "MOST_STRENGTHENING", 1e-9),
        "`MOST_STRENGTHENING`: no limit": constant("spending: 70% zeros", "MOST_STRENGTHENING", 1e9),
        "the variance that a bound implies": edit(
            "a probability below its bound", "_regression.mean:least_variance", "== 0:", "< 0:"
        ),
        "`CLEAR_GAIN`: 0": constant('runs of zeros, against "constant"', "CLEAR_GAIN", 0.0),
        "a broad window's own degrees of freedom": edit(
            "50 rows, noisier far out", _ROWS + "RowModel.measured", "contrasts.breadth", "0.0"
        ),
        "a variance for each class of weights": edit(
            "a fall, inverse-variance weights",
            "_uncertainty.weight_classes:deviations",
            " * factor.take(of_row, -1)",
            "",
        ),
        "the classes' degrees of freedom": edit(
            "means of counties", _ROWS + "RowModel.heavy_rows", "classes is None", "True"
        ),
        "the leverage of controls": edit(
            "60 controls on 300 rows",
            "_regression.partialled:Partialled.kept",
            "- self.of_controls",
            "- 0 * self.of_controls",
        ),
        "the leverage of slopes": edit(
            "flat", "_regression.partialled:Partialled.kept", "(self.of_slopes if", "(0.0 if"
        ),
        "the leverage of fixed effects": edit(
            "short panels", "_regression.absorbed:Absorbed.kept", "kept.clip(min=LEAST_KEPT)", "kept**0"
        ),
        "unmixing the squares": edit(
            "noise that grows with a control",
            _ROWS + "_unmixed",
            "squares = squares + quot",
            "_ = squares + quot",
        ),
        "unmixing them through the controls": edit(
            "60 controls, uneven noise", _ROWS + "_unmixed", "if len(basis)", "if False"
        ),
        "the floor from the controls' own variance": edit(
            "noise that grows with a control",
            _ROWS + "RowModel.measured",
            "of_cells + plain - of_own_cells",
            "0.0",
        ),
    },
    "clusters": {
        "the misfit in each cluster's part": edit(
            "x fixed in 30 clusters", _JACKKNIFE + "_deleting", "matrix * misfit", "0 * matrix"
        ),
        "the cluster's leverage": edit(
            "x fixed in 30 clusters", _JACKKNIFE + "_deleting", "parts / kept.clip(min=_ALONE)", "parts"
        ),
        "Hansen's adjustment": edit(
            "a fall, unequal clusters", _JACKKNIFE + "Sums.moments", "self.variance", "self.squares"
        ),
        "its degrees of freedom": edit(
            "x fixed in 30 clusters", _JACKKNIFE + "Sums.moments", "self.df.clip(min=1.0)", "self.df + 29"
        ),
        "`AMPLE_UNITS`: 1": constant("a fall, x fixed in 30 clusters", "AMPLE_UNITS", 1.0),
        "the local trend put back": edit(
            "x nearly fixed in 100 clusters", _JACKKNIFE + "_restored", " + influence.local_trend", ""
        ),
        "the controls' leverage on a cluster": edit(
            "12 controls by cluster", _JACKKNIFE + "_restored", "kept**-0.5 - 1", "0"
        ),
        "the guard of independent rows": edit(
            "rare events in pairs", "_uncertainty.moments:weaker", "<= xp.abs", "< 0 * xp.abs"
        ),
        "the effects' skewness": edit(
            "lognormal effects at their bound",
            "_uncertainty.cluster_skew:Effects.skew",
            "self.third *",
            "0 *",
        ),
        "the mean of the fixed effects": edit(
            "a panel at its bound", _JACKKNIFE + "_block", "+ of_effects", ""
        ),
    },
    "time and space": {
        "`HALF_LIFE`: N/200": constant("slow noise under white", "HALF_LIFE", 1 / 200),
        "`HALF_LIFE`: N/5": constant("a trend in time", "HALF_LIFE", 1 / 5),
        "`WHITE_SHARE`: 0.99": constant("slow noise under white", "WHITE_SHARE", 0.99),
        "`WHITE_SHARE`: 0.01": constant("a trend in time", "WHITE_SHARE", 0.01),
        "`LIMIT_SHARE`: 0.01": constant("slow noise under white", "LIMIT_SHARE", 0.01),
        "`WHITE_SHARE_OF_SCORES`: 0.01": constant("a fall in a series", "WHITE_SHARE_OF_SCORES", 0.01),
        "the fast part's own spectrum": constant(
            "x and the noise share a season", "WHITE_SHARE_OF_SCORES", 1 - 1e-15
        ),
        "each window's own signal taken out": edit(
            "a bend in time", _CORRELATED + "_without_own_signal", "1.001 * white", "1e9 * white"
        ),
        "smooth terms beyond a line": edit(
            "a wave with a fall, in time",
            "_uncertainty.trends:_best_trends",
            "beyond_line > 0",
            "beyond_line > 999",
        ),
        "`LOCAL_TERMS`: none": constant("a dip in time", "LOCAL_TERMS", 0),
        "`LOCAL_GAIN`: 8": constant("slow noise under white", "LOCAL_GAIN", 8.0),
        "`MEAN_CORRELATION`: 0.005": constant("a slow field under white noise", "MEAN_CORRELATION", 0.005),
    },
    "the curve": {
        "`UNDERSMOOTHING`: 1": constant("bands, a peak", "UNDERSMOOTHING", 1.0),
        "`LEAST_EDF`: none": constant("bands, a faint wave", "LEAST_EDF", 0.0),
        "Wahba's widening": edit("bands, a peak", "_regression.curve:Curve._in_units", " * widening", ""),
        "the reverse test's trimmed ends": constant(
            "a line is shown to rise", "_REVERSE_TRIM", 0.0, "_regression.curve"
        ),
    },
    "quantiles": {
        "wider windows for rare quantiles": edit(
            "a dip in the 0.97 quantile", _STUDY + "analysis:usable_windows", "sample.quantile.rarity", "1.0"
        ),
        "the pilot's scale, as a curve": constant(
            "bands, a fanning median", "_SCALE_TERMS", 1, _STUDY + "quantiles"
        ),
        "one direction to the null, for spread ties": edit(
            "a falling median of counts", _STUDY + "lobes:_directions_to_null", "if not spread:", "if True:"
        ),
        "spreading ties near their edge": constant(
            "a falling median of counts", "_NEAR_EDGE", 0.0, _STUDY + "quantiles"
        ),
        "the allowance for dependence": edit(
            "a median, 50 clusters", _STUDY + "lobes:quantile_findings", ".clip(min=1.0)", " * 0 + 1"
        ),
    },
    "portfolios and fits": {
        "Satterthwaite's degrees of freedom": edit(
            "a fit on a grid, flat", _SPREAD + "_satterthwaite", "(fourth - from", "(0 * fourth - from"
        ),
        "the sample's skewness": edit(
            "portfolios on a skewed factor", _SPREAD + "_from_units", "(third, doubt", "(0 * third, doubt"
        ),
        "the floor from related series": edit(
            "portfolios, a faint slow part", "_uncertainty.spectra:Variance.at_least_typical", "0.25", "0.0"
        ),
        "the floor from a clear season": constant(
            "portfolios on a seasonal factor", "_CLEAR_SEASON", 1e9, "_uncertainty.seasons"
        ),
        "`DOUBT` of a fit's skewness: 0": constant("a fit on a grid, falling", "DOUBT", 0.0),
    },
}
