"""The public interface as plain data. `python -m tests.interface` prints it, to record a release."""

import dataclasses
import inspect
import json

import pysal_flowcount as fc
from pysal_flowcount.accessor import FlowcountAccessor


def parameters(function):
    """Each parameter as "kind name" or "kind name=default", in order."""
    found = inspect.signature(function).parameters.values()
    return [
        f"{each.kind.name.lower()} {each.name}" + ("" if each.default is each.empty else f"={each.default!r}")
        for each in found
        if each.name != "self"
    ]


def _class_entries(name, owner):
    if issubclass(owner, Exception):
        for base in owner.__mro__[1:-1]:
            yield f"{name} is a {base.__name__}", "base"
        return
    # Only the package builds results, so their constructors are not public.
    is_made_for_users = name.endswith("Result") or name in ("MoranEigenvectors", "flowcount")
    yield name, "class" if is_made_for_users else parameters(owner)
    if dataclasses.is_dataclass(owner):
        yield from ((f"{name}.{each.name}", "attribute") for each in dataclasses.fields(owner) if each.name[0] != "_")
    for key, member in inspect.getmembers(owner):
        if not key.startswith("_") or key == "_repr_html_":
            yield f"{name}.{key}", parameters(member) if inspect.isroutine(member) else "attribute"


def _entries(name, value):
    if inspect.ismodule(value):
        for key in value.__all__:
            yield from _entries(f"{name}.{key}", getattr(value, key))
    elif inspect.isclass(value):
        yield from _class_entries(name, value)
    else:
        yield name, parameters(value) if callable(value) else repr(value)


def interface():
    names = {name: getattr(fc, name) for name in fc.__all__} | {"flowcount": FlowcountAccessor}
    return dict(entry for name, value in names.items() for entry in _entries(name, value))


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(found)}" for name, found in interface().items()) + "\n}")
