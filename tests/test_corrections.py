"""Each correction and tuned constant earns its place: without it, level, power or coverage is worse."""

import numpy as np
import pytest

from benchmarks.audit import DESIGNS, SWITCH_BY_NAME, paired

MOST_BATCHES = 40


def near_rejection(pvalues):
    """A smooth step at 5%, which shows a difference in far fewer samples than a count does."""
    return 1 / (1 + (np.nan_to_num(pvalues, nan=1.0) / 0.05) ** 2)


@pytest.mark.parametrize("name", SWITCH_BY_NAME)
def test_it_is_worse_without(name):
    rng, gains = np.random.default_rng(0), np.zeros(0)
    direction = -1 if DESIGNS[SWITCH_BY_NAME[name].design].measure == "level" else 1
    for _ in range(MOST_BATCHES):
        default, without = map(near_rejection, paired(rng, name))
        gains = np.append(gains, direction * (default - without))
        if clear := gains.mean() > 2 * gains.std() / len(gains) ** 0.5 + 1e-5:
            break
    assert clear, f"the gain is {gains.mean():.4f}"
