import numpy as np
import pytest

import jaxsim
from jaxsim.models.laws.discrete import METHODS
from tests.laws import KEY, SIGNIFICANCE, chi_square

pytestmark = pytest.mark.slow

SIZE = 10**7


@pytest.mark.parametrize("method", METHODS)
def test_each_method_has_the_law(method):
    index = np.arange(SIZE)
    weights = (index * (index % 3)).astype(np.float32)
    if method == "linear":  # its cost is the mean rank, so few outcomes may be likely
        weights *= index % 1999 == 0
    cells = index * 50 // SIZE * 3 + index % 3
    drawn = cells[jaxsim.sample(KEY, jaxsim.discrete(weights), 1 << 15, method=method).states]
    assert chi_square(drawn, np.arange(150), np.bincount(cells, weights)) > SIGNIFICANCE
    assert chi_square(drawn, np.arange(150), np.bincount(cells, weights**1.1)) < SIGNIFICANCE
