"""Checks for a plugin's own tests. They need no data, and raise AssertionError."""

from kaldi_margin.testing.criteria import check_criterion
from kaldi_margin.testing.optimizers import check_optimizer

__all__ = ["check_criterion", "check_optimizer"]
