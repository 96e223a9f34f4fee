"""The table in which a model's tests are reported."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..algebra.statistics import Row
from .checks import Failure
from .result import ordered_index

_COLUMNS = ["statistic", "expected", "z", "robust_z", "df", "p_value"]


def diagnostics_table(rows: Mapping[Any, Row], failures: list[Failure], group: str | None = None) -> pd.DataFrame:
    """With a `group`, each key is a pair: the group's label and the test."""
    index = pd.Index(list(rows), name="test") if group is None else ordered_index(list(rows), [group, "test"])
    table = pd.DataFrame(list(rows.values()), index, _COLUMNS, dtype=float)
    failed = {test for failure in failures for test in failure.tests}
    table = table.loc[:, table.notna().any() | table.columns.isin(["statistic", "p_value"])]
    return table.assign(failed=[test in failed for test in rows])
