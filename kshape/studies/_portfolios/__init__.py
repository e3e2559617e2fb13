"""The shape of mean returns across sorted portfolios."""

from kshape.studies._portfolios.study import portfolios

__all__ = ["portfolios"]
