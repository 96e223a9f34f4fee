"""numba's kernels against explicit matrices, and whole fits with and without them."""

import subprocess
import sys

import numpy as np
import pytest

from pysal_flowcount.algebra import compiled
from pysal_flowcount.algebra.flows import operator as flow_operator
from pysal_flowcount.algebra.flows.covariance import margins, spread
from pysal_flowcount.algebra.flows.lag import FlowLag
from pysal_flowcount.algebra.flows.preconditioner import PairBlocks
from pysal_flowcount.algebra.restrictions import FLOW_LAGS
from pysal_flowcount.algebra.weight_matrix import WeightMatrix

from ..correlated_oracles import CorrelatedCase
from ..oracles import flow_lags, operator
from ..regions import WEIGHTS, dense_weights, region, standardised


@pytest.fixture(autouse=True)
def compile_at_any_size(monkeypatch):
    monkeypatch.setattr(compiled, "_COMPILED_FROM", 0)
    monkeypatch.setattr(flow_operator, "_MOST_FILLED", 1.0)
    monkeypatch.setattr(flow_operator, "_ZONES_PER_STEP", 1e-3)
    assert compiled.kernels_for(np.zeros((16, 16))) is not None


def flow_operators(kind, shape, rho, dtype):
    sides = [standardised(dense_weights(region(n), kind)) for n in shape]
    lag = FlowLag(*map(WeightMatrix, sides), FLOW_LAGS["all"])
    return flow_operator.FlowOperator(lag, np.array(rho), dtype), operator(flow_lags(*sides), rho)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize("shape", [(16, 16), (17, 35), (33, 31)], ids=str)
@pytest.mark.parametrize("kind", WEIGHTS)
def test_the_operator_and_its_transpose(kind, shape, dtype, error):
    ours, dense = flow_operators(kind, shape, (0.5, 0.3, -0.4), dtype)
    fields = np.random.default_rng(0).normal(size=(3, *shape[::-1])).astype(dtype).swapaxes(1, 2)  # not contiguous
    for transposed, matrix in ((False, dense), (True, dense.T)):
        found = ours.apply(fields, transposed)
        assert found.dtype == dtype and found.reshape(3, -1) == pytest.approx(
            fields.reshape(3, -1) @ matrix.T, abs=error
        )


@pytest.mark.parametrize("rho", [(0.8, 0.7, -0.85), (0.8, 0.8, -0.63), (0.3, 0.3, 0.35), (-0.6, 0.0, 0.0)], ids=str)
@pytest.mark.parametrize("kind", ["queen", "islands", "inverse"])
def test_chebyshev_iteration_solves_with_the_operator(kind, rho):
    ours, dense = flow_operators(kind, (19, 22), rho, float)
    fields = np.random.default_rng(0).normal(size=(2, 19, 22))
    for transposed, matrix in ((False, dense), (True, dense.T)):
        expected = np.linalg.solve(matrix, fields.reshape(2, -1).T).T
        assert ours.solve(fields, transposed).reshape(2, -1) == pytest.approx(expected, abs=1e-9)


def test_chebyshev_iteration_declines_complex_eigenvalues():
    assert flow_operators("directed", (19, 22), (0.3, 0.2, 0.1), float)[0].solve(np.ones((1, 19, 22))) is None


@pytest.mark.parametrize("terms", [0, 2])
@pytest.mark.parametrize("n", [16, 17, 47, 48, 49, 100])
def test_blocks_and_fits_reach_every_cell(n, terms):
    rng = np.random.default_rng(n)
    (own, reverse, scale), fields, basis = (rng.normal(size=(count, n, n)) for count in (3, 2, terms))
    reverse, mixing = reverse + reverse.T, rng.normal(size=(2 * n + terms,) * 2)
    blocks = own * fields + reverse * fields.swapaxes(1, 2)
    assert PairBlocks(own, reverse)(fields) == pytest.approx(blocks, abs=1e-12)
    fits = np.hstack([margins(scale * fields), np.tensordot(scale * fields, basis, ((1, 2), (1, 2)))]) @ mixing
    fitted, found = spread(fits[:, : 2 * n], n) + np.tensordot(fits[:, 2 * n :], basis, 1), np.empty_like(fields)
    compiled.kernels_for(fields).projected(fields, own, reverse, scale, basis, mixing, found)
    assert found == pytest.approx(blocks + scale * fitted, abs=1e-9)


@pytest.mark.filterwarnings("ignore::pysal_flowcount.InferenceWarning", "ignore:The fixed effects absorb")
@pytest.mark.parametrize(
    ("case", "options"),
    [
        ({"hidden": "diagonal"}, {}),
        ({"kind": "directed", "model": "error"}, {"durbin": True}),
        ({"second": "layer"}, {"constraint": "origin"}),
        ({"kind": "islands", "model": "error"}, {"constraint": "both", "lags": "separable"}),
    ],
    ids=["gaps", "error model", "two layers", "filtered dummies"],
)
def test_a_fit_is_the_same_without_numba(case, options, monkeypatch):
    case = CorrelatedCase(family="poisson", n=20, **case)
    quick = case.fit(unit=1, **options)
    monkeypatch.setattr(compiled, "_kernels", lambda: None)
    usual = case.fit(unit=1, **options)
    assert quick.converged and (abs(quick.params - usual.params) < 1e-3 * usual.std_errors).all()
    assert quick.std_errors.to_numpy() == pytest.approx(usual.std_errors.to_numpy(), rel=1e-3)
    assert quick.logll == pytest.approx(usual.logll, abs=1e-2)


def test_numba_is_optional():
    code = (
        "import sys; sys.modules['numba'] = None; import numpy as np\n"
        "from pysal_flowcount.algebra.compiled import kernels_for; print(kernels_for(np.zeros((99, 99))))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "None"
