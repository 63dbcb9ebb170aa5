"""Everything that a program can rely on, as lines of text that a later release must still give.

Run with a release's Python, it prints the list to store: `python surface.py RELEASE/docs/api.md`.
"""

import contextlib
import importlib
import inspect
import json
import re
import sys
import tempfile
import typing
from pathlib import Path

import attrs
import click
from click.testing import CliRunner

import pipewarden as pw
from pipewarden._cli.program import program

RUNS = {
    # An example, and what to run on it if not its own command.
    "burst-decoding": None,
    "burst-placement": None,
    "district": None,
    "district check": "check district.inp readings.csv --sensors sensors.csv",
    "district plugins": "plugins",
    "district lnr": "detect district.inp readings.csv --sensors sensors.csv --method lnr",
    "gas-leak": None,
    "leak-tracking": None,
    "night-flow": None,
    "outliers": None,
    "sensor-faults repair": "repair pipeline.toml readings.csv --sensors sensors.csv -o out.csv",
    "tampering": None,
    "water-hammer": None,
    "wrong-valve": None,
}


def arguments(name, function):
    """Each argument with its place, and those without a default."""
    parameters = inspect.signature(function).parameters.values()
    parameters = [p for p in parameters if not p.name.startswith("_") and p.name != "self"]
    for place, parameter in enumerate(parameters):
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {parameter.name} in place {place}"
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {parameter.name}="
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"{name} takes further keywords"
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name} requires only ({', '.join(required)})"


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("pipewarden")]
    public = {key for base in own for key in vars(base) if not key.startswith("_")}
    if attrs.has(kind):
        public |= {field.name for field in attrs.fields(kind) if not field.name.startswith("_")}
        yield from arguments(name, kind)
    for key in public:
        yield f"{name} has {key}"
        if inspect.isfunction(member := getattr(kind, key, None)):
            yield from arguments(f"{name}.{key}", member)
    if typing.Protocol in kind.__bases__:
        yield f"{name} demands only ({', '.join(sorted(public))})"
    elif inspect.isabstract(kind):
        yield f"{name} demands only ({', '.join(sorted(kind.__abstractmethods__))})"


def names(qualified):
    for name in qualified:
        module, _, key = name.rpartition(".")
        with contextlib.suppress(ImportError, AttributeError):
            item = getattr(importlib.import_module(module), key)
            yield f"{name} exists"
            if inspect.isfunction(item):
                yield from arguments(name, item)
            elif inspect.isclass(item) and item.__module__.startswith("pipewarden"):
                yield from members(name, item)


def flags():
    context = click.Context(program)
    for name in program.list_commands(context):
        for parameter in program.get_command(context, name).params:
            if isinstance(parameter, click.Option):
                kind = "switch" if parameter.is_flag else "flag"
                for flag in parameter.opts + parameter.secondary_opts:
                    yield f"command {name} has the {kind} {flag}"


def options():
    for name, method in pw.methods(pw.Method).items():
        yield f"method {name} is a {method.role}"
        for field in attrs.fields(method):
            if field.init:
                yield f"method {name} has the option {field.name}"
    for name in pw.examples():
        yield f"example {name} is installed"


def keys(value, path, depth):
    """The keys of a JSON document; those deep in `details` are often a network's own names."""
    if isinstance(value, list):
        for item in value:
            yield from keys(item, path, depth)
    elif isinstance(value, dict) and depth:
        for key, item in value.items():
            yield f"{path}.{key}"
            inner = {"details": 1, "metrics": 1, "replaced": 0, "summary": 1}.get(key, depth - 1)
            yield from keys(item, f"{path}.{key}", min(inner, depth - 1))


def fields(run, folder):
    command = RUNS[run].split() if RUNS[run] else list(pw.examples()[run].command)
    with contextlib.chdir(folder):
        result = CliRunner().invoke(program, [*command, "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return {f"json {run}: {key}" for key in keys(json.loads(result.stdout), "", 3)}


def documented(page):
    for module, listed in re.findall(r"<!-- api: (\S+)(.*?) -->", page):
        for name in listed.split() or importlib.import_module(module).__all__:
            yield f"{module}.{name}"


if __name__ == "__main__":
    lines = {*names(documented(Path(sys.argv[1]).read_text("utf-8"))), *flags(), *options()}
    for run in RUNS:
        with tempfile.TemporaryDirectory() as folder:
            pw.examples()[run.split()[0]].write(Path(folder))
            lines |= fields(run, folder)
    print(*sorted(lines), sep="\n")
