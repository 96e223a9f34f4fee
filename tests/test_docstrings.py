"""`help()` is complete for every public name. Their examples run as doctests."""

import ast
import inspect
from collections import Counter
from pathlib import Path

import pytest
from numpydoc.validate import validate

import pysal_flowcount as fc

# A summary may follow the quotes and be a noun phrase, and there need be no longer text, See Also or words on a type.
WAIVED = {"GL01", "SS05", "ES01", "SA01", "RT03"}


def public_callables():
    for name in fc.__all__:
        value = getattr(fc, name)
        inside = {f"{name}.{key}": getattr(value, key) for key in value.__all__} if inspect.ismodule(value) else {}
        for path, each in (inside or {name: value}).items():
            if inspect.isclass(each) and issubclass(each, Exception):
                continue
            if callable(each):
                yield path, each
            if inspect.isclass(each) and not inside:
                methods = inspect.getmembers(each, inspect.isroutine)
                yield from ((f"{path}.{key}", method) for key, method in methods if not key.startswith("_"))


def test_public_docstrings_pass_the_validator():
    faults = {}
    for path, value in public_callables():
        # A class that lists its attributes is only ever returned, so its constructor is private.
        waived = WAIVED | ({"PR01"} if "Attributes\n" in inspect.getdoc(value) else set())
        faults[path] = [text for code, text in validate(f"pysal_flowcount.{path}")["errors"] if code not in waived]
    assert len(faults) > 80 and {path: found for path, found in faults.items() if found} == {}


@pytest.mark.parametrize("name", [name for name in fc.__all__ if name.endswith("Result")])
def test_results_list_attributes_that_they_have(name):
    result = getattr(fc, name)
    listed = inspect.getdoc(result).split("Attributes\n")[1].split("Examples")[0]
    names = [each for line in listed.splitlines() if " : " in line for each in line.split(" : ")[0].split(", ")]
    assert "params" in names and [each for each in names if not hasattr(result, each)] == []


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in Path(fc.__file__).parent.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
