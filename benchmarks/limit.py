"""The level of the pooled test in the normal limit, with and without the price of its selection."""

import numpy as np

from benchmarks import harness
from kshape._base import constants
from kshape._testing import cell_windows, local_polynomials

CELLS, SAMPLES, DRAWS, ROUNDS = 63, 2000, 2000, 25


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    rng, windows = np.random.default_rng(harness.PUBLISHED_SEED), cell_windows(CELLS, 1)
    contrasts, _ = local_polynomials(np.arange(CELLS) * 1.0, np.ones(CELLS), windows.weight, 1)
    contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True)

    def parts(count: int) -> tuple[np.ndarray, np.ndarray]:
        z = rng.standard_normal((count, CELLS)) @ contrasts.T
        slack = (z.clip(min=0) / constants.SLACK_Z) ** 2
        return np.expm1(z.clip(max=0) ** 2 / 2), 1 / (1 + (slack * slack) ** 2)

    pvalues = []
    for _ in range(ROUNDS):
        (evidence, kept), (drawn_evidence, drawn_kept) = parts(SAMPLES), parts(DRAWS)
        prior = kept * windows.prior
        observed = evidence @ windows.prior / prior.sum(1)
        pvalues += list(
            np.mean(prior @ drawn_evidence.T >= observed[:, None] * (prior @ drawn_kept.T), axis=1)
        )
    rows = [
        [price, *(f"{np.mean(price * np.array(pvalues) < alpha):.4f}" for alpha in (0.05, 0.01))]
        for price in (1, constants.SELECTION_PRICE)
    ]
    harness.publish(
        "limit", harness.table(["factor on the p-value", "level at 5%", "level at 1%"], rows), options
    )


if __name__ == "__main__":
    main()
