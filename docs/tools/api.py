"""The reference of the public API, from its signatures and Google docstrings."""

import inspect
import re
import sys
from functools import cached_property
from typing import Any

from markup import inline, table

import hpc_mcgms
from hpc_mcgms.workflows.macroscopic.run import MacroscopicSolution
from hpc_mcgms.workflows.two_phase.report import TwoPhaseSolution

_LISTS = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Raises"}
_PUBLIC = re.compile(r"The public attributes are (.+?)\.", re.DOTALL)
"""A class whose docstring says this has no other public members."""


def reference() -> str:
    """Functions, then classes, then errors."""
    public = [getattr(hpc_mcgms, name) for name in hpc_mcgms.__all__]
    errors = [item for item in public if inspect.isclass(item) and issubclass(item, Exception)]
    classes = [item for item in public if inspect.isclass(item) and item not in errors]
    functions = [item for item in public if not inspect.isclass(item)]
    rows = [
        [
            f"`{error.__name__}`",
            ", ".join(f"`{base.__name__}`" for base in error.__bases__),
            str(error.exit_status),
            inline(error.__doc__),
        ]
        for error in sorted(errors, key=lambda error: len(error.__mro__))
    ]
    return "\n\n".join(
        [
            *(f"## `{f.__name__}`\n\n{_call(f.__name__, f)}" for f in functions),
            *map(_class, [*classes, TwoPhaseSolution, MacroscopicSolution]),
            "## Errors",
            table(["Class", "Bases", "Exit status", "Meaning"], rows),
        ]
    )


def _class(cls: type) -> str:
    name, listed = cls.__name__, _PUBLIC.search(cls.__doc__ or "")
    parts = [f"## `{name}`", _prose(cls)]
    if vars(cls)["__init__"].__doc__:  # The others are only returned.
        parts.append(_call(name, vars(cls)["__init__"]))
    for key, member in vars(cls).items():
        if key.startswith("_") or (listed and f"``{key}``" not in listed[1]):
            continue
        if inspect.isfunction(member):
            parts += [f"### `{name}.{key}`", _call(key, member)]
        elif isinstance(member, property | cached_property):
            parts += [f"### `{name}.{key}`", _prose(member)]
    return "\n\n".join(parts)


def _call(name: str, function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"```python\n{name}{inspect.Signature(parameters)}\n```\n\n{_prose(function)}"


def _prose(item: Any) -> str:
    docstring = inspect.getdoc(item) or sys.exit(f"{item} needs a docstring, for the manual.")
    parts = []
    for paragraph in docstring.split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        if title in _LISTS:
            entries = re.split(r"^    (\w+): ", body, flags=re.MULTILINE)[1:]
            pairs = zip(entries[::2], entries[1::2], strict=True)
            rows = [[f"`{key}`", inline(text)] for key, text in pairs]
            parts.append(table([_LISTS[title], "Meaning"], rows))
        else:
            parts.append(inline(paragraph))
    return "\n\n".join(parts)
