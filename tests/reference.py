"""The plain case of the regression test in NumPy, written from docs/method.md and using none of kshape."""

import numpy as np
from scipy import stats

SHAPES = dict(positive=(0, 1), increasing=(1, 1), decreasing=(1, -1), convex=(2, 1), concave=(2, -1))


def odd(number):
    return number // 2 * 2 + 1


def from_centre(rank, parts):
    """Step 1: the part in which each mid-rank in (0, 1) lies. One on a boundary goes towards the centre."""
    away = np.round((rank - 0.5) * parts, 9)
    return (np.sign(away) * np.ceil(np.abs(away) - 0.5)).astype(int) + parts // 2


def garrote(value, variance):
    return value * np.maximum(1 - variance / np.maximum(value**2, 1e-60), 0)


def residuals(x, y, cell, cells):
    """Step 2: residuals, and the share of each row's variance that they keep."""
    segment = from_centre((cell + 0.5) / cells, odd(min(len(x) // 12, cells)))
    n = np.bincount(cell)[cell]
    dx, dy = (own - np.bincount(cell, own)[cell] / n for own in (x, y))
    spread = np.bincount(segment, dx**2)[segment]
    return dy - dx * np.bincount(segment, dx * dy)[segment] / spread, 1 - 1 / n - dx**2 / spread


def noise(e, kept, cell, cells):
    """Step 3: each cell's own and pooled variance of a row, their degrees of freedom, and the skewness."""
    n, d = np.bincount(cell), np.bincount(cell, kept)
    own = np.bincount(cell, e**2 / kept) / n
    distance, losses, kernels = np.subtract.outer(np.arange(cells), np.arange(cells)) / cells, [], []
    for bandwidth in (10, 0.4, 0.2, 0.1, 0.05, 0.025):
        kernels.append(np.exp(-np.minimum((distance / bandwidth) ** 2, 28) / 2))
        others = kernels[-1] - np.eye(cells)
        predicted = others @ (d * own) / (others @ d)
        losses.append(d * (own / predicted + np.log(predicted)))
    gains = losses[0] - np.array(losses)
    clear = gains.sum(1) >= 2.5 * np.linalg.norm(gains, axis=1)
    chosen = (kernels[np.argmax(own)] for own in (gains.sum(1), gains.sum(1) * clear))
    best, sure = (np.array([k @ (d * own) / (k @ d), (k @ d) ** 2 / (k**2 @ d)]) for k in chosen)
    sure[0] /= 2 * (1 + d / 100) ** 4
    smooth = np.maximum(best[0], sure[0])
    smooth_df = smooth / (best[0] / best[1] + (smooth - best[0]) / sure[1])
    r = d / (d + 100)
    pooled, pooled_df = r * own + (1 - r) * smooth, 1 / (r**2 / d + (1 - r**2) / smooth_df)
    third = np.where(d > 1.001, np.bincount(cell, e**3 / kept) / np.maximum(n - 2, 1), 0)
    scale = smooth * np.average(own / smooth, weights=d)
    skewness = garrote(np.average(third / scale**1.5, weights=d), 12 / d.sum())
    return own, np.maximum(d, 0.5), pooled, pooled_df, skewness


def windows(cells, narrowest):
    """Step 4: each window's weights on the cells, and its prior."""
    finest = max(cells // 31, 1)
    narrowest, weights, prior = min(max(narrowest, min(finest, 2)), cells), [], []
    for width in sorted({max(round(cells / 2 ** (k / 2) - 1e-6), narrowest) for k in range(20)}):
        step = max(width / 5, min(width / 2, finest), 1)
        evenly = np.linspace(0, cells - width, int(np.ceil((cells - width) / step)) + 1)
        starts = np.union1d(np.round(evenly - 1e-6), np.round(evenly + 1e-6))
        at_end = (starts == 0) | (starts == cells - width)
        prior += list(width * (0.85 / len(starts) + 0.15 * at_end / at_end.sum()))
        for start in starts:
            u = 2 * (np.arange(cells) + 0.5 - start) / width - 1
            flat = np.where(u < 0, start == 0, start == cells - width)
            weights.append((np.abs(u) < 1) * np.where(flat, 1, np.maximum(1 - u**2, 0) ** 0.75))
    prior = 0.85 * np.array(prior) / np.sum(prior)
    prior[-1] += 0.15
    return np.array(weights), prior


def contrasts(x, cell, cells, weights, order):
    """Step 4: the coefficient of x^order in each window's weighted polynomial fit to the cells' means."""
    n = np.bincount(cell)
    middles = [(x[cell == c].min() + x[cell == c].max()) / 2 for c in range(cells)]
    low, centre, high = np.interp([0.1, 0.5, 0.9], (np.cumsum(n) - n / 2) / n.sum(), middles)
    s = (np.bincount(cell, x) / n - centre) / ((high - low) / 2)
    mass, powers = n / np.maximum(np.abs(s) / 1.5, 1) ** (order + 1), np.vander(s, order + 1)
    roots = np.sqrt(weights * mass)
    return np.array([np.linalg.pinv(root[:, None] * powers)[0] * root for root in roots])


def unskewed(t, gamma, rho, margin):
    """Step 6."""
    mirror = np.where(t > 0, -1, 1)
    gamma, a = mirror * gamma, mirror * (3 * rho - gamma) / 6
    factor = np.where(a > 0, 1 + margin, 1)
    b = factor * np.abs(a * t)

    def gamma_law(b):
        u = 1.5 * np.maximum(b, 1e-3)
        return np.sqrt(2 * (np.log1p(u) - u / (1 + u))) / u

    weakened = np.where(b < 1, 1 - b + b**2 / 3, gamma_law(b) / gamma_law(1) / 3)
    size = np.abs(t) * np.where(a > 0, weakened, 1 + b / (1 + 4 * b))
    shift = factor * gamma / 6 * np.where(gamma > 0, 1, np.minimum(np.abs(t), 1))
    return -mirror * np.maximum(size - shift, 0)


def pooled_statistic(z, prior):
    """Step 7: W, and the prior after selection."""
    prior = prior / (1 + (np.maximum(z, 0) / 0.8) ** 8)
    prior = prior / prior.sum(-1, keepdims=True)
    return 2 * np.log(np.sum(prior * np.exp(np.minimum(z, 0) ** 2 / 2), axis=-1)), prior


def plain_test(x, y, shape, rng, draws=20_000):
    """Each window's z, the statistic and the p-value, for independent rows with no ties in x."""
    (order, sign), size = SHAPES[shape], len(x)
    cells = odd(min(size // 3, np.clip(int(np.sqrt(size)), 63, 255)))
    cell = from_centre((stats.rankdata(x) - 0.5) / size, cells)
    n = np.bincount(cell)
    own, d, pooled, pooled_df, skewness = noise(*residuals(x, y, cell, cells), cell, cells)
    least = -y[y <= 0].max() * y[y >= 0].min() * (order == 0)
    estimated, pooled = pooled >= least, np.maximum(pooled, least)
    weights, prior = windows(cells, max(int(np.ceil((8, 10, 12)[order] * cells / size)), order + 1))
    c = sign * contrasts(x, cell, cells, weights, order)

    # Step 5
    parts = c**2 * pooled / n
    variance = parts.sum(1)
    own_df = np.maximum(variance**2 / (parts**2 @ (1 / d)), 1)
    borrowed_df = np.maximum(variance / (parts @ (1 / pooled_df)), own_df)
    excess = garrote(np.maximum(c**2 @ (own / n) / variance - 1, 0), 4 / own_df)
    share = excess / (1 + excess)
    breadth = (weights > 0).mean(1) ** 2
    df = 1 / ((1 - breadth) * ((1 - share) / borrowed_df + share / own_df) + breadth / own_df)
    t = c @ (np.bincount(cell, y) / n) / np.sqrt(variance * (1 + excess))

    gamma = skewness * c**3 @ (pooled**1.5 / n**2) / variance**1.5
    share, free = np.maximum(share, 1 / 3), parts @ estimated / variance
    t = unskewed(t, gamma, free * gamma * (share + (1 - share) * own_df / borrowed_df), free)
    z = np.sign(t) * np.sqrt(df * np.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3)

    statistic, selected = pooled_statistic(z, prior)
    simulated = rng.standard_normal((draws, cells)) * np.sqrt(pooled / n) @ c.T / np.sqrt(variance)
    return z, statistic, min(1.08 * np.mean(pooled_statistic(simulated, selected)[0] >= statistic), 1)
