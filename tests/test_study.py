"""The simulation study runs, and its seeded results do not depend on where the draws are fitted."""

import distributed
import joblib
import pandas as pd
import pytest

from benchmarks.coverage import checks, designs, study


@pytest.mark.parametrize("world", designs.DESIGNS)
@pytest.mark.filterwarnings("ignore::pysal_flowcount.FlowcountWarning")
def test_every_estimator_of_every_world_is_scored(world):
    design = designs.DESIGNS[world]
    outcomes = list(design.draw(design.sizes[0], 0, design.estimators))
    assert len(outcomes) == len(design.estimators)
    assert all(design.focus in [score.quantity for score in scores] for _, scores in outcomes)


def test_draws_are_the_same_serially_in_processes_and_on_dask():
    serial = study.run("Gaussian flows", 3, None)
    assert len(list(study.summary_rows("Gaussian flows", serial))) == 1
    pd.testing.assert_frame_equal(study.run("Gaussian flows", 3, 2), serial, rtol=1e-6)
    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**cluster) as workers, distributed.Client(workers), joblib.parallel_config("dask"):
        pd.testing.assert_frame_equal(study.run("Gaussian flows", 3, -1), serial, rtol=1e-6)


@pytest.mark.parametrize("world", checks.TRUE | checks.BROKEN)
def test_every_world_of_the_checks_is_scored_and_only_broken_ones_warn(world):
    found = checks.one_draw(world, checks.WORLDS[world].sizes[0], 1)
    assert len(found) == len(checks.WORLDS[world].estimators) and len(found[0]) > 2
    assert [each["warned"] for each in found] == [world in checks.BROKEN, False][: len(found)]
