"""From option quotes to observations, and simulated markets whose discount factor is known."""

# To the studies, this layer also offers `_implied`, `_spanning` and `_table`. It knows nothing of tests.
from kshape.options._chains import Chains, chains
from kshape.options._listed import ListedMarket
from kshape.options._markets import BlackScholes, VolatilityStates
from kshape.options._spanning import spanning

__all__ = ["BlackScholes", "Chains", "ListedMarket", "VolatilityStates", "chains", "spanning"]
