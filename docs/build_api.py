"""Write docs/api.md from the docstrings: python docs/build_api.py."""

import inspect
import re
from pathlib import Path

import pysal_flowcount as fc
from pysal_flowcount.accessor import FlowcountAccessor
from pysal_flowcount.results.base import Result

SECTIONS = {
    "Flows": ["Flows", "read_flows", "FlowPanel", "read_panel"],
    "Models": [
        "gravity",
        "Scenario",
        "panel_gravity",
        "count_lag",
        "simultaneous",
        "esf_logit",
        "linear",
        "moran_eigenvectors",
        "MoranEigenvectors",
    ],
    "Exploration and comparison": ["autocorrelation", "clusters", "impacts", "compare", "plot_fit", "WaldTest"],
}
MODULES = ["weights", "plot", "datasets", "simulate", "arrays"]


def signature(function):
    found = inspect.signature(function)
    kept = [each.replace(annotation=each.empty) for name, each in found.parameters.items() if name != "self"]
    return str(inspect.Signature(kept))


def markdown(docstring):
    """A numpydoc docstring, with each section as a list."""
    prose, *sections = re.split(r"\n+(\w+)\n-+\n", docstring.replace("``", "`"))
    parts = [prose]
    for heading, body in zip(sections[::2], sections[1::2], strict=True):
        if heading == "Examples":
            parts.append(f"```pycon\n{body}\n```")
            continue
        if heading == "References":
            sources = re.split(r"\.\. \[\d+\] ", body)[1:]
            parts.append("References:\n\n" + "\n".join(f"- {' '.join(source.split())}" for source in sources))
            continue
        items = []
        for head, *rest in (entry.splitlines() for entry in re.split(r"\n(?=\S)", body)):
            name, _, kind = head.partition(" : ")
            text = " ".join(line.strip() for line in rest)
            items.append(f"- `{name}`" + (f" ({kind})" if kind else "") + (f": {text}" if text else ""))
        parts.append(f"{heading}:\n\n" + "\n".join(items))
    return "\n\n".join(parts)


def members(name, owner, known=()):
    found = {key: value for key, value in inspect.getmembers(owner) if not key.startswith("_") and key not in known}
    properties = [key for key, value in found.items() if isinstance(value, property)]
    if properties:
        yield "\n".join(f"- `{key}`: {' '.join(inspect.getdoc(found[key]).split())}" for key in properties)
    for key, value in found.items():
        if inspect.isroutine(value):
            yield f"#### {name}.{key}\n\n`{key}{signature(value)}`\n\n{markdown(inspect.getdoc(value))}"


def entry(name, value):
    is_built_by_users = "Attributes" not in value.__doc__
    call = f"`{name}{signature(value)}`\n\n" if is_built_by_users else ""
    yield f"### {name}\n\n" + call + markdown(inspect.getdoc(value))
    if inspect.isclass(value) and not issubclass(value, Result):
        yield from members(name, value)


def blocks():
    yield "# API reference"
    yield "Generated from the docstrings. Names are relative to `pysal_flowcount`; any other name is private."
    for heading, names in SECTIONS.items():
        yield f"## {heading}"
        for name in names:
            yield from entry(name, getattr(fc, name))
    yield "## Results\n\n### Every result"
    yield from members("result", Result, known=Result.__abstractmethods__)
    for name in (name for name in fc.__all__ if name.endswith("Result")):
        yield f"### {name}\n\n{inspect.getdoc(getattr(fc, name)).splitlines()[0]}"
        yield from members(name, getattr(fc, name), known=set(dir(Result)) - Result.__abstractmethods__)
    for name in MODULES:
        module = getattr(fc, name)
        yield f"## {name}\n\n{inspect.getdoc(module)}"
        for key in module.__all__:
            yield from entry(f"{name}.{key}", getattr(module, key))
    yield f"## The accessor\n\n{markdown(inspect.getdoc(FlowcountAccessor))}"
    methods = {key: value for key, value in vars(FlowcountAccessor).items() if not key.startswith("_")}
    yield "\n".join(f"- `gdf.flowcount.{key}{signature(value)}`: {value.__doc__}" for key, value in methods.items())
    yield "## Errors and warnings"
    yield "\n".join(
        f"- `{name}`: {getattr(fc, name).__doc__}" for name in fc.__all__ if name.endswith(("Error", "Warning"))
    )


def reference():
    return "\n\n".join(blocks()) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
