"""All that the API reference shows has a NumPy-style docstring, which describes its parameters."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest
from numpydoc.docscrape import NumpyDocString

REFERENCE = (Path(__file__).resolve().parents[1] / "docs/site/api.rst").read_text()


def public_objects():
    for directive, name in re.findall(r"^\.\. auto(\w+):: (\S+)", REFERENCE, re.MULTILINE):
        if directive == "module":
            module = import_module(name)
            yield from (getattr(module, each) for each in module.__all__)
        else:
            yield resolve_name(name)


def with_members(thing):
    yield thing.__qualname__, thing
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        if isinstance(member, property | cached_property | classmethod | staticmethod):
            member = getattr(thing, name)
        elif not inspect.isfunction(member):
            continue
        if not name.startswith("_"):
            yield f"{thing.__qualname__}.{name}", member


def faults_of(thing):
    text = inspect.getdoc(thing)
    # A dataclass without a docstring gets its signature as one.
    if not text or text.startswith(f"{getattr(thing, '__name__', '')}("):
        return ["has no docstring"]
    if ":meta private:" in text:  # It serves the package's other layers, and Sphinx leaves it out.
        return []
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    sections = NumpyDocString(text)

    def described(*titles):
        entries = [entry for title in titles for entry in sections[title] if entry.desc]
        return {name.strip(" *\\") for entry in entries for name in entry.name.split(",")}

    names = {name for name in inspect.signature(thing).parameters if name[0] != "_"}
    names -= {"self", "cls"}
    missing = names - described("Parameters", "Other Parameters", "Attributes")
    takes_any = any(p.kind == p.VAR_KEYWORD for p in inspect.signature(thing).parameters.values())
    unknown = set() if takes_any else described("Parameters") - names
    return [f"does not describe {name}" for name in sorted(missing)] + [
        f"describes {name}, which it does not take" for name in sorted(unknown)
    ]


def test_public_names_describe_their_parameters():
    things = [thing for thing in public_objects() if callable(thing)]
    faults = [
        f"{thing.__module__}: {name} {fault}"
        for thing in dict.fromkeys(things)
        for name, member in with_members(thing)
        for fault in faults_of(member)
    ]
    assert len(things) > 30
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        (None, ["has no docstring"]),
        ("Do it.", ["does not describe psd"]),
        ("Do it.\n\nParameters\n----------\npsd\n    In 1/Hz.", []),
        (
            "Do it.\n\nParameters\n----------\npsd, asd\n    In 1/Hz.",
            ["describes asd, which it does not take"],
        ),
    ],
)
def test_the_check_can_fail(text, faults):
    def function(psd):
        pass

    function.__doc__ = text
    assert faults_of(function) == faults
