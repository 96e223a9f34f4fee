"""Tests on residuals against their formulas written out, and against their own null laws."""

import esda
import numpy as np
import pytest
from scipy import sparse

from pysal_flowcount.estimators.residuals import statistics
from pysal_flowcount.estimators.residuals.moran import Links, Moran
from pysal_flowcount.inputs.geometry.neighbours import to_w

from ..regions import dense_weights, region


@pytest.mark.parametrize("gaps", ["none", "diagonal", "few", "many"])
@pytest.mark.parametrize("n", [12, 160])
def test_moran_on_flows_is_esdas_on_the_kronecker_weights(gaps, n):
    rng, w = np.random.default_rng(0), sparse.csr_array(dense_weights(region(n), "directed"))
    field = rng.gamma(2, size=(n, n))
    share = {"few": 0.004, "many": 0.4}.get(gaps, 0)
    field[(rng.random((n, n)) < share) | (np.eye(n, dtype=bool) & (gaps == "diagonal"))] = np.nan
    known, links, errors, same = (
        ~np.isnan(field.ravel()),
        Links(w + sparse.eye_array(n)),
        Moran(field),
        sparse.eye_array(n),
    )
    for sides, matrices in (((links, None), (w, same)), ((None, links), (same, w)), ((links, links), (w, w))):
        kronecker = sparse.csr_array(sparse.kron(*matrices))[known][:, known]
        kronecker.eliminate_zeros()
        expected, found = esda.Moran(field.ravel()[known], to_w(kronecker), "O", permutations=0), errors.test(*sides)
        assert [found["statistic"], found["z"]] == pytest.approx([expected.I, expected.z_rand])


def test_reciprocity_is_the_correlation_over_complete_pairs():
    field = np.random.default_rng(0).normal(size=(150, 150))
    field += 0.5 * field.T
    field[::3, ::4] = 0
    there, back = field[np.triu_indices(150, 1)], field.T[np.triu_indices(150, 1)]
    both = there * back != 0
    expected = 2 * there @ back / (there[both] @ there[both] + back[both] @ back[both])
    assert statistics.reciprocity(field)["statistic"] == pytest.approx(expected)


def test_pair_tests_keep_their_level_under_unequal_variances():
    rng, rejected = np.random.default_rng(0), []
    spreads = np.outer(*[rng.lognormal(0, 0.5, 30)] * 2)
    for _ in range(1500):
        field = spreads * rng.normal(size=(30, 30))
        rows = statistics.shared_by_zone(field, field**2, 1), statistics.reciprocity(field)
        rejected.append([row["p_value"] < 0.05 for row in rows])
    assert np.mean(rejected, axis=0) == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize("alpha", [0.0, 0.5, 3.0])
def test_the_total_seldom_rejects_when_a_few_means_dominate(alpha):
    rng = np.random.default_rng(0)
    mean = rng.lognormal(1, 2.5, 200)
    draws = rng.poisson(mean * (rng.gamma(1 / alpha, alpha, (1000, 200)) if alpha else np.ones((1000, 1))))
    assert 0.02 < np.mean([statistics.total(y * 1.0, mean, alpha)["p_value"] < 0.05 for y in draws]) < 0.08
    assert statistics.total(draws[0] * 1.0, 50 * mean, alpha)["z"] > 4
