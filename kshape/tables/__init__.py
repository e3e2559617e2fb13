"""Files as people save them, read into pandas.

What a reader had to assume or skip is listed in the result's `attrs["notes"]`.
"""

# To the command line, this layer also offers `_names`.
from kshape.tables._general import engel, read_series, read_table
from kshape.tables._quotes import read_quotes
from kshape.tables._returns import read_returns

__all__ = ["engel", "read_quotes", "read_returns", "read_series", "read_table"]
