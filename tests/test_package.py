"""The bundled data, the demonstration, the cost of importing, and the limits on memory."""

import subprocess
import sys
import textwrap

import numpy as np
import pytest

import pysal_flowcount as fc


def run(code, *options, **keywords):
    arguments = options or ("-c", textwrap.dedent(code))
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_datasets():
    states, trips = fc.datasets.us_flights()
    assert len(states) == 48 and (fc.Flows(trips, states, absent="zero").matrix() == 0).mean(
        axis=None
    ) == pytest.approx(0.45, abs=0.01)
    counties, commutes = fc.datasets.georgia_commuting()
    matrix = fc.Flows(commutes, counties, absent="zero").matrix()
    assert len(counties) == 159 and counties["population"].sum() == 8_186_453  # the state's count in 2000
    assert np.isnan(np.diag(matrix)).all() and (matrix == 0).mean(axis=None) == pytest.approx(0.81, abs=0.005)
    regions, moves = fc.datasets.austria_migration()
    assert fc.Flows(moves, regions).totals()["outflow"].tolist() == regions["departures"].tolist()
    tokyo = fc.datasets.tokyo_mortality()
    assert (
        len(tokyo) == 262
        and tokyo.is_valid.all()
        and tokyo["deaths"].sum() == pytest.approx(tokyo["expected"].sum(), rel=0.06)
    )
    cells = fc.datasets.japan_land_cover()
    assert len(cells) == 7691 and cells["land_cover"].nunique() == 5
    assert cells.loc[cells["tokyo_km"].idxmin(), "land_cover"] == "urban"
    with pytest.warns(fc.IslandWarning, match="4 separate pieces"):
        assert fc.weights.default(cells).cardinalities.max() == 8


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gravity", {"family": "gaussian"}),
        ("gravity", {"family": "negbin"}),
        ("count_lag", {"family": "negbin"}),
        ("simultaneous", {}),
        ("esf_logit", {}),
    ],
)
def test_simulations_are_seeded_and_their_parameters_are_recovered(name, options):
    def fitted(made):
        if name == "simultaneous":
            return fc.simultaneous(*made.formula, made.data, *made.w)
        return getattr(fc, name)(made.formula, made.data, made.w, **options)

    first, second = (getattr(fc.simulate, name)(seed=4, **options) for _ in range(2))
    fit = fitted(first)
    assert np.array_equal(fit.y, fitted(second).y)
    assert (abs(fit.params - first.params) < 3.5 * fit.std_errors).all()


def test_the_accessor_builds_flows_for_gravity():
    regions, moves = fc.datasets.austria_migration()
    formula = "log(flow) ~ log(o_departures) + log(distance)"
    found = regions.flowcount.gravity(formula, moves.fillna(0), intrazonal="missing", lags="origin")
    assert found.logll == fc.gravity(formula, fc.Flows(moves, regions), lags="origin").logll


@pytest.mark.slow
def test_the_demonstration_prints_and_writes_its_maps(tmp_path):
    printed = run("", "-m", "pysal_flowcount", cwd=tmp_path)
    assert "rho_o" in printed and "network" in printed
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"] * 2


def test_heavy_libraries_load_on_first_use():
    code = """
        import sys, pysal_flowcount as fc
        tokyo = fc.datasets.tokyo_mortality()
        tokyo.flowcount.count_lag("deaths ~ unemployment", exposure="expected").impacts(draws=5)
        print(sorted({"spreg", "esda", "matplotlib", "libpysal"} & set(sys.modules)))
    """
    assert run(code).strip() == "[]"


def test_every_public_name_is_documented():
    for name in fc.__all__:
        assert name == "LAGS" or getattr(fc, name).__doc__
    assert not hasattr(fc, "no_such_name")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_requests_too_large_for_a_memory_cap_are_refused_before_allocating():
    code = """
        import resource, numpy as np, pandas as pd, psutil, scipy.sparse as sparse, pysal_flowcount as fc

        def region(n):
            rng = np.random.default_rng(0)
            zones = pd.DataFrame({"x": rng.normal(size=n), "y": rng.poisson(3, n), "text": np.arange(n).astype(str)})
            return zones.assign(text="id" + zones.text), sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))

        def flows(n, **options):
            table = pd.DataFrame({"origin": range(n), "destination": np.roll(range(n), -1), "flow": np.arange(n) + 1.0})
            return fc.Flows(table, region(n)[0], **options)

        big, w = region(200_000)
        full, hollow = flows(4500, absent="zero"), flows(700, absent="zero")
        hollow = fc.Flows.from_matrix(hollow.matrix().mask(np.tri(700, dtype=bool)), hollow.zones)
        for name in fc.__all__:
            getattr(fc, name)
        cap = psutil.Process().memory_info().vms + 10**9
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        for request in [
            lambda: flows(40_000, absent="zero"),
            lambda: fc.gravity("flow ~ o_x", full, region(4500)[1]),
            lambda: fc.gravity("flow ~ o_x", full, region(4500)[1], family="negbin"),
            lambda: fc.gravity("flow ~ o_x", full, region(4500)[1], family="poisson", errors="correlated"),
            lambda: fc.gravity("flow ~ o_x", hollow, region(700)[1]),
            lambda: fc.count_lag("y ~ text", big, w),
            lambda: fc.esf_logit("y ~ x", big, w),
            lambda: fc.moran_eigenvectors(w),
            lambda: fc.linear("y ~ x", big, w, method="ml").spreg,
            lambda: fc.weights.inverse_distance(big),
        ]:
            try:
                request()
            except fc.InputError as error:
                print(error)
    """
    refusals = run(code).splitlines()
    assert len(refusals) == 10 and all("GB of memory" in refusal for refusal in refusals)
