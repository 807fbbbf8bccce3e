"""What was released keeps working: the public surface may gain things, and never lose or change.

`release.json` has a line for each fact. To add the facts of a new release to it, run
`python -m tests.test_release`, which refuses if an old one no longer holds.
"""

import argparse
import ast
import dataclasses
import inspect
import json
import pkgutil
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import pmstack
from pmstack import cli

SNAPSHOT = Path(__file__).with_name("release.json")
REFERENCE = Path(__file__).parents[1] / "docs/reference.md"

# Only pmstack makes these, so their constructors (`Score.from_pointwise` is one) are not public.
MADE_BY_PMSTACK = {"Stack", "Prediction", "Elpd", "Plots", "Score", "Candidates"}
NOT_IMPORTED = {"Plots", "Score"}
PRIVATE_MEMBERS = re.compile(r"pmstack\.cv\.\w+\.plan|Score\.from_pointwise|.*\._\w*")
# Accepted, though the error for an unknown string does not list them.
OTHER_SPELLINGS = {"method": ["bb-pseudo-bma", "BB-pseudo-BMA", "pseudo-BMA"], "cv": ["LOO"]}


def parameters(name, function, bound=False):
    """A parameter that can only be given by keyword has no position."""
    factories = {
        field.name: field.default_factory()
        for field in getattr(function, "__dataclass_fields__", {}).values()
        if field.default_factory is not dataclasses.MISSING
    }
    for at, one in enumerate(list(inspect.signature(function).parameters.values())[bound:]):
        words = [one.kind.description]
        if one.kind not in (one.KEYWORD_ONLY, one.VAR_KEYWORD):
            words.append(f"at {at}")
        if one.default is not one.empty:
            words.append(f"default {factories.get(one.name, one.default)!r}")
        elif one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            words.append("required")
        yield f"{name} / {one.name}", ", ".join(words)


def class_facts(name, cls):
    yield name, "class"
    for base in cls.__mro__[1:-1]:
        if issubclass(cls, BaseException) or base is pmstack.methods.Method:
            yield f"{name} / base {base.__name__}", "base class"
    if issubclass(cls, BaseException):
        return
    if cls.__name__ not in MADE_BY_PMSTACK:
        yield from parameters(name, cls)
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for member in sorted({*dir(cls), *fields}):
        full = f"{name}.{member}"
        if PRIVATE_MEMBERS.fullmatch(full):
            continue
        value = None if member in fields else getattr(cls, member)
        if not inspect.isroutine(value):
            yield full, "attribute"
            continue
        yield full, "method"
        if member in getattr(cls, "__abstractmethods__", ()):
            yield f"{name} / own {member}", "of a subclass, required"
        takes_self = inspect.isfunction(inspect.getattr_static(cls, member))
        yield from parameters(full, value, bound=takes_self)


def object_facts(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from object_facts(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        yield from class_facts(name, value)
    else:
        yield name, "function"
        yield from parameters(name, value)


def refusal(argument, string):
    """The message, if `stack` does not know this string. It may still want other inputs."""
    try:
        with warnings.catch_warnings(action="ignore"):
            pmstack.stack({"only": -np.arange(1.0, 5)}, **{argument: string})
    except pmstack.InputError as error:
        if "is not known" in str(error):
            return str(error)
    return None


def string_facts(argument):
    listed = ast.literal_eval(re.search(r"\[.*?\]", refusal(argument, "?"))[0])
    for string in [*listed, *OTHER_SPELLINGS[argument]]:
        if refusal(argument, string) is None:
            yield f"{argument}={string!r}", "accepted"


def command_facts(name, parser):
    yield name, "command"
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, command in action.choices.items():
                yield from command_facts(f"{name} {word}", command)
            continue
        flag = max(action.option_strings, key=len, default=None)
        own = f"{name} / {flag or f'argument {positionals.index(action)}'}"
        kind = type(action).__name__.strip("_").removesuffix("Action").lower()
        values = "choice" if action.choices else getattr(action.type, "__name__", "str")
        words = [kind] if action.nargs == 0 else [kind, f"takes {action.nargs or 1} {values}"]
        if action.required:
            words.append("required")
        elif action.default != argparse.SUPPRESS:
            words.append(f"default {action.default!r}")
        yield own, ", ".join(words)
        for other in action.option_strings:
            if other != flag:
                yield f"{name} / {other}", f"the same as {flag}"
        for choice in action.choices or ():
            yield f"{own} {choice}", "choice"


def surface():
    facts = {}
    for path in re.findall(r"^::: (\S+)", REFERENCE.read_text("utf-8"), re.MULTILINE):
        last = path.rpartition(".")[2]
        facts.update(
            object_facts(last if last in NOT_IMPORTED else path, pkgutil.resolve_name(path))
        )
    for argument in OTHER_SPELLINGS:
        facts.update(string_facts(argument))
    facts.update(command_facts("$ pmstack", cli.parser()))
    return facts


def breaches(released, present):
    """For each thing that would break a user's code, what happened to it."""
    found = {
        key: f"was {fact!r}, and is {repr(present[key]) if key in present else 'gone'}"
        for key, fact in released.items()
        if present.get(key) != fact
    }
    for key, fact in present.items():
        owner = key.partition(" / ")[0]
        if key not in released and owner in released and fact.endswith("required"):
            found[key] = "is new and required"
    return found


def released():
    return json.loads(SNAPSHOT.read_text("utf-8"))


def test_the_public_surface_has_only_grown():
    assert breaches(released(), surface()) == {}


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        pytest.param(lambda a, b=1, *, c=2: 0, [], id="unchanged"),
        pytest.param(lambda a, b=1, d=0, *, e=0, c=2, **f: 0, [], id="new optional"),
        pytest.param(lambda a, b=1: 0, ["c"], id="removed"),
        pytest.param(lambda a, d=1, *, c=2: 0, ["b"], id="renamed"),
        pytest.param(lambda b, a=1, *, c=2: 0, ["a", "b"], id="reordered"),
        pytest.param(lambda a, d=0, b=1, *, c=2: 0, ["b"], id="shifted"),
        pytest.param(lambda a, b=True, *, c=3: 0, ["b", "c"], id="other default"),
        pytest.param(lambda a, b, *, c=2: 0, ["b"], id="no default"),
        pytest.param(lambda a, *, b=1, c=2: 0, ["b"], id="other kind"),
        pytest.param(lambda a, b=1, *, c=2, d: 0, ["d"], id="new required"),
    ],
)
def test_a_change_to_parameters_is_caught_unless_it_only_adds(later, broken):
    before = dict(object_facts("f", lambda a, b=1, *, c=2: 0))
    assert list(breaches(before, dict(object_facts("f", later)))) == [f"f / {p}" for p in broken]


def test_a_mere_swap_of_two_parameters_is_caught():
    before, after = (dict(object_facts("f", f)) for f in (lambda a, b: 0, lambda b, a: 0))
    assert list(breaches(before, after)) == ["f / a", "f / b"]


def test_a_removed_name_is_caught_and_a_new_one_is_not(monkeypatch):
    before = surface()
    monkeypatch.delattr(pmstack.Stack, "gap")
    monkeypatch.delattr(pmstack.Stack, "weights_at")
    monkeypatch.setattr(pmstack.Stack, "novel", lambda self, needed: 0, raising=False)
    monkeypatch.setattr(pmstack.cv, "__all__", [n for n in pmstack.cv.__all__ if n != "WAIC"])
    found = breaches(before, surface())
    assert found.pop("pmstack.cv.WAIC") == "was 'class', and is gone"
    others = [key for key in found if not key.startswith("pmstack.cv.WAIC")]
    lost = ["gap", "weights_at", "weights_at / covariates"]
    assert others == [f"pmstack.Stack.{name}" for name in lost]


def test_a_lost_base_class_is_caught():
    before = dict(object_facts("E", pmstack.InputError))
    after = dict(object_facts("E", type("InputError", (pmstack.PmstackError,), {})))
    assert list(breaches(before, after)) == ["E / base ValueError"]


def test_a_string_that_is_no_longer_accepted_is_caught(monkeypatch):
    before, stack = dict(string_facts("method")), pmstack.stack
    monkeypatch.setattr(
        pmstack, "stack", lambda fits, method: stack(fits, "?" if method == "aic" else method)
    )
    assert list(breaches(before, dict(string_facts("method")))) == ["method='aic'"]


@pytest.mark.parametrize(
    ("change", "broken"),
    [
        pytest.param({"--new": {}, "--to": {"choices": "abc"}}, [], id="additions"),
        pytest.param({"--seed": None}, ["--seed"], id="removed flag"),
        pytest.param({"--seed": {"default": 1}}, ["--seed"], id="other default"),
        pytest.param({"--seed": {"choices": "1"}}, ["--seed"], id="restricted"),
        pytest.param({"--to": {"choices": "a"}}, ["--to b"], id="removed choice"),
        pytest.param({"--new": {"required": True}}, ["--new"], id="new required"),
    ],
)
def test_a_change_to_a_command_is_caught_unless_it_only_adds(change, broken):
    def facts(flags):
        top = argparse.ArgumentParser()
        command = top.add_subparsers().add_parser("run")
        for flag, options in flags.items():
            if options is not None:
                command.add_argument(flag, **options)
        return dict(command_facts("tool", top))

    flags = {"--seed": {}, "--to": {"choices": "ab"}}
    found = breaches(facts(flags), facts(flags | change))
    assert list(found) == [f"tool run / {flag}" for flag in broken]


if __name__ == "__main__":
    present = surface()
    if found := breaches(released(), present):
        sys.exit("\n".join(f"{key} {what}" for key, what in found.items()))
    SNAPSHOT.write_text(json.dumps(present, indent=2) + "\n", "utf-8")
