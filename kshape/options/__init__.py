"""From option quotes to observations, and simulated markets whose discount factor is known."""

from kshape.options._chains import Chains, chains
from kshape.options._markets import BlackScholes, VolatilityStates
from kshape.options._spanning import spanning

__all__ = ["BlackScholes", "Chains", "VolatilityStates", "chains", "spanning"]
