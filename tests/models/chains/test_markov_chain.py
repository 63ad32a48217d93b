import numpy as np
import pytest

import jaxsim
from tests.laws import KEY, SIGNIFICANCE, chi_square

MATRICES = {
    "random": np.random.default_rng(0).dirichlet([0.5] * 4, 4),
    "periodic": [[0, 1, 0, 0], [0.3, 0, 0.7, 0], [0, 0.5, 0, 0.5], [0, 0, 1, 0]],
    "transient": [[0.5, 0.5, 0, 0], [1, 0, 0, 0], [0.2, 0.2, 0.3, 0.3], [0, 0, 1, 0]],
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_law_is_the_leading_eigenvector(name):
    matrix = np.array(MATRICES[name])
    law = np.linalg.matrix_power((matrix + np.eye(4)) / 2, 4096)[0]
    chain = jaxsim.markov_chain(matrix)
    np.testing.assert_allclose(jaxsim.solve(chain)["probability"].mean, law, atol=1e-10)
    drawn = jaxsim.sample(KEY, chain, 20_000).states
    assert chi_square(drawn, range(4), law) > SIGNIFICANCE
    assert chi_square(drawn, range(4), law * [1.15, 1, 1, 1]) < SIGNIFICANCE


def test_several_recurrent_classes_are_named():
    with pytest.raises(jaxsim.InputError, match="2 recurrent classes"):
        jaxsim.solve(jaxsim.markov_chain([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [([[0.5, 0.4], [1, 0]], r"\[0\] sums to 0.9"), ([[1, 0]], "square"), ([[1], [1, 0]], "equal")],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.markov_chain(matrix)
