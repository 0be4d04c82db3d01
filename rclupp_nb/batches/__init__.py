"""Tall matrices that exist only a batch of rows at a time: sparse ones, and weighted ones."""

from rclupp_nb.batches.inputs import Regression, as_regression, as_tall

__all__ = ["Regression", "as_regression", "as_tall"]
