"""Whatever a release offered is still offered, and seeded p-values stay where they were."""

import json
from pathlib import Path

import numpy as np
import pytest
from released import interface, seeded

FOLDER = Path(__file__).parent / "released"
RELEASES = ("9d3f0d3", "9ec7a80")
PVALUES = json.loads((FOLDER / "pvalues.json").read_text())


def lost(old, new, path=""):
    """What `old` holds and `new` does not. Mappings and lists may grow, but need no new argument."""
    if isinstance(old, dict):
        missing = [f"{path}/{key}" for key in old if key not in new]
        needed = [
            f"{path}/{key} is new and required"
            for key, value in new.items()
            if key not in old
            and isinstance(value, dict)
            and (value.get("default") == "required" or value.get("required"))
        ]
        changed = [item for key in old if key in new for item in lost(old[key], new[key], f"{path}/{key}")]
        return missing + needed + changed
    if isinstance(old, list):
        return [f"{path}/{item}" for item in old if item not in new]
    relaxed = (path.endswith("/default") and old == "required") or (path.endswith("/required") and old)
    return [] if old == new or relaxed else [f"{path}: {old} became {new}"]


@pytest.mark.parametrize("part", ["names", "flags", "reports"])
def test_nothing_released_is_lost(part):
    offered = getattr(interface, part)()
    for release in RELEASES:
        assert lost(json.loads((FOLDER / f"{release}.json").read_text())[part], offered) == []


def test_a_break_would_be_noticed():
    def before(x, *, alpha=0.05): ...

    def after(key, x, *, alpha=0.1): ...

    assert len(lost(interface.arguments(before), interface.arguments(after))) == 3


@pytest.mark.parametrize("name", PVALUES)
def test_seeded_results_are_unchanged(name):
    found, pinned = seeded.result(name), PVALUES[name]
    for exact in ("statistic", "reverse_pvalue"):
        assert found[exact] == pytest.approx(pinned[exact], rel=1e-3)
    assert abs(found["pvalue"] - pinned["pvalue"]) <= 4 * np.hypot(found["mc_error"], pinned["mc_error"])
