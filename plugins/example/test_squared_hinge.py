import pytest

from kaldi_margin.testing import check_criterion
from squared_hinge import SquaredHinge


@pytest.mark.parametrize("target", [1.0, 5.0])
def test_gradient_matches_finite_differences(target):
    check_criterion(SquaredHinge(target=target))
