"""What is installed, as tables for the terminal and the manual."""

from __future__ import annotations

from typing import Any, cast

import attrs
import click

from pipewarden._kernel.choosing import summary
from pipewarden._kernel.errors import in_words
from pipewarden._kernel.json import plain
from pipewarden._kernel.options import rule_of
from pipewarden._kernel.registry import registry
from pipewarden._kernel.results import FORMAT
from pipewarden._kernel.roles import ROLES, Method, NetworkModel


def _options(method: type[Method]) -> list[dict[str, Any]]:
    return [
        {
            "name": field.name,
            "default": None
            if isinstance(field.default, cast("type", attrs.Factory))
            else plain(field.default),
            "takes": rule_of(method, field),
            "help": field.metadata.get("help", ""),
        }
        for field in attrs.fields(cast("Any", method))
        if field.init
    ]


def describe(method: type[Method]) -> dict[str, Any]:
    """Return what `plugins NAME --json` prints."""
    plugin = registry().methods()[method.name].plugin
    offers = method.offers if issubclass(method, NetworkModel) else ()
    return {
        "name": method.name,
        "role": method.role,
        "plugin": plugin.name,
        "distribution": plugin.distribution,
        "summary": summary(method),
        "needs": [in_words([capability]) for capability in method.needs],
        "offers": [in_words([capability]) for capability in offers],
        "options": _options(method),
    }


def catalogue() -> dict[str, Any]:
    """Return what `plugins --json` prints. Every hook is called, so every problem shows."""
    installed = registry()
    methods = [describe(m) for role in ROLES.values() for m in installed.of_role(role).values()]
    installed.examples()
    installed.commands(click.Command)
    problems = [problem._asdict() for problem in installed.problems]
    return {"format": FORMAT, "methods": methods, "problems": problems}
