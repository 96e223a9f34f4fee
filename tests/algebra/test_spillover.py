"""The sums of a shock's response over a table of flows, against the inverse written out."""

import numpy as np
import pytest

from pysal_flowcount.algebra.flows.spillover import Spillover
from pysal_flowcount.algebra.weight_matrix import WeightMatrix

from ..oracles import flow_lags, operator
from ..regions import dense_weights, region, standardised

RHO = np.array([0.4, 0.3, -0.2])


def dense_sums(inverse, weights, shock, side, links):
    """The mean over zones r of the weighted response in cell (r, r), row r, column r and all cells."""
    if side is None:
        own = np.diag(inverse).reshape(shock.shape) * shock
        return np.array([(weights * own).sum(), 0, 0, weights.ravel() @ inverse @ shock.ravel()]) / len(shock)
    sums, square = np.zeros(4), shock.shape[0] == shock.shape[1]
    for r in range(shock.shape[side]):
        pushed = np.outer(shock[:, r], links[:, r]) if side else np.outer(links[:, r], shock[r])
        change = weights * (inverse @ pushed.ravel()).reshape(shock.shape)
        sums[[1 + side, 3]] += change.take(r, side).sum(), change.sum()
        if square:
            sums[[0, 2 - side]] += change[r, r], change.take(r, 1 - side).sum()
    return sums / shock.shape[side]


@pytest.mark.parametrize(("side", "lagged"), [(0, False), (0, True), (1, False), (1, True), (None, False)])
@pytest.mark.parametrize("shape", [(12, 12), (12, 9)])
@pytest.mark.parametrize("kind", ["islands", "directed"])
def test_every_route_gives_the_dense_sums(kind, shape, side, lagged):
    dense = [standardised(dense_weights(region(n), kind)) for n in shape]
    matrices = [WeightMatrix(each) for each in dense]
    weights, shock = np.random.default_rng(0).lognormal(size=(2, *shape))
    links = dense[side] if lagged else np.eye(shape[side or 0])
    wanted = dense_sums(np.linalg.inv(operator(flow_lags(*dense), RHO)), weights, shock, side, links)

    spillover = Spillover(tuple(each.basis for each in matrices), weights, shape[0] == shape[1])
    gains, given = spillover.gains(RHO), (side, shock, matrices[side].sparse if lagged else None)
    assert spillover.by_zone(gains, *given).mean(axis=1) == pytest.approx(wanted, abs=1e-6)
    assert (spillover.moments(*given) @ gains.ravel()).real == pytest.approx(wanted, abs=1e-6)
    assert spillover.responses(gains, *given) @ weights.ravel() == pytest.approx(wanted, abs=1e-6)
