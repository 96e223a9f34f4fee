"""The sparse Cholesky factorisation and the zones' determinant, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from pysal_flowcount.algebra.solvers.cholesky import MatrixPencil
from pysal_flowcount.algebra.solvers.orthogonal import OrthonormalBasis, independent
from pysal_flowcount.algebra.weight_matrix import WeightMatrix
from pysal_flowcount.algebra.zones.determinant import ZoneDeterminant

from ..regions import dense_weights, region, standardised


def weights(kind, n=600):
    if kind == "pieces":
        return sparse.block_diag([weights("queen", size) for size in (330, 250, 20)]).toarray()
    return standardised(dense_weights(region(n), kind))


@pytest.mark.parametrize("kind", ["queen", "islands", "directed", "inverse", "pieces"])
def test_factors_give_what_the_dense_inverse_does(kind):
    w, rng = weights(kind), np.random.default_rng(0)
    parts, extra, target = [w + w.T, w.T @ w], rng.random(600), rng.normal(size=(600, 3))
    pencil = MatrixPencil([sparse.csr_array(part) for part in parts], "", "")
    matrix = np.diag(1 + extra) - 0.8 * parts[0] + 0.64 * parts[1]
    factors, inverse = pencil.factor([1.0, -0.8, 0.64], extra), np.linalg.inv(matrix)
    assert (pencil.plan is None) == (kind == "inverse")
    assert factors.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factors.solve(target), inverse @ target, atol=1e-11)
    np.testing.assert_allclose(factors.diagonals(), [np.diag(p @ inverse) for p in [np.eye(600), *parts]], atol=1e-11)
    with pytest.raises(np.linalg.LinAlgError):
        pencil.factor([1.0, -3.0])


@pytest.mark.parametrize("kind", ["queen", "islands", "directed", "inverse", "pieces"])
@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.97])
def test_the_determinant_and_its_slopes(kind, rho):
    w = weights(kind)
    determinant, spread = ZoneDeterminant(WeightMatrix(w)), w @ np.linalg.inv(np.eye(600) - rho * w)
    assert determinant(rho) == pytest.approx(np.linalg.slogdet(np.eye(600) - rho * w)[1])
    expected = -np.trace(spread), -np.vdot(spread, spread.T)
    assert determinant.slopes(rho, 1 - abs(rho)) == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_the_range_of_large_asymmetric_weights_is_wide_and_safe():
    w = weights("nearest")
    assert -0.99 < WeightMatrix(w).real_range[0] <= np.linalg.eigvals(w).real.min()


def test_a_basis_keeps_powers_apart_and_finds_what_is_redundant():
    north = 4e6 + np.random.default_rng(0).uniform(0, 3e4, 50)
    x = north[:, None] ** np.arange(4)
    assert independent(np.column_stack([x[:, :2], 2 - north, x[:, 2:], np.zeros(50)])) == [0, 1, 3, 4]
    cubic = ((north - north.mean()) / 1e4) ** 3
    assert np.abs(OrthonormalBasis.of(x).split(cubic)[1]).max() < 1e-6
