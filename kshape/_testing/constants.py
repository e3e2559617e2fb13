"""Every tuned constant of the default test, with its reason.

Those of the prior decide which violations are found soonest. None of them can affect the level, since the
law of the statistic is simulated under whatever prior is used.
"""

# Selection. A window this many standard errors inside the null all but stops counting, which sharpens the
# others. It keeps a little weight, so that the prior never vanishes.
SLACK_Z = 2.0
SLACK_WEIGHT = 0.02
# That choice looks at the data, and lifts a 5% level to about 5.2% in the normal limit. P-values repay it.
SELECTION_PRICE = 1.04

# Windows over cells taper as (1 − u²)^TAPER, so that their contrast resembles a smooth local fall.
TAPER = 0.75
# By derivative order, the share of the range that the prior favours for a window, and for one at an end of
# the range, where shapes most often fail. Curvature takes a wider window to show than a slope does.
INNER_WIDTH = (0.48, 0.48, 0.58)
END_WIDTH = (0.28, 0.28, 0.45)
END_SHARE = 1 / 3
# The prior falls off over this many octaves, to a floor that keeps every width in play.
PRIOR_OCTAVES = 0.7
PRIOR_FLOOR = 0.04

# Windows on a grid. Single points get this share of the prior, so that any violation is found in the end.
POINTWISE_SHARE = 0.1

# Regression. Cells hold this many rows at least, and windows this many by order: fewer could not estimate
# their own noise.
ROWS_PER_CELL = 3
ROWS_PER_WINDOW = (10, 12, 18)
# Cells count in full out to this many times half the range from the first to the ninth decile. That takes in
# all of a uniform x, and 95% of a normal one.
BULK = 1.5
# An isolated row's left-out residual is mostly the error of extrapolating to it, and not its noise. Its
# inflation stops at this multiple of the unbiased one.
ISOLATED_INFLATION = 1.5
# With other regressors, this share of the shrinkage bias's variance is allowed for: what the correction
# leaves in the corners of the data.
REMAINING_BIAS = 0.25

# The discount factor. Returns say little about it, so much of the power lies in the window that spans the
# whole range.
WHOLE_RANGE_SHARE = 0.4
# M itself is estimated through the sample covariance, which is poor in the tails, so returns are weighted
# by this power of their probability.
CONCENTRATION = 1.75
