"""A new plugin package, written from the templates beside this file."""

from __future__ import annotations

import re
from pathlib import Path

import click
import jinja2

from pipewarden._files.writing import filling, write_text
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.hooks import API_VERSION
from pipewarden._kernel.registry import registry
from pipewarden._kernel.roles import ROLES


def write_plugin(name: str, role: str) -> Path:
    """Write `./pipewarden-NAME/`, with one working method of this role and its tests."""
    if not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", name) or len(name) > 50:
        raise InputError(f'"{name}" cannot name a plugin. Use a-z, digits and hyphens: my-method.')
    slug = name.replace("_", "-")
    installed = registry().methods()
    taken = {*installed, *(entry.plugin.name for entry in installed.values()), "bundled"}
    if {name, slug} & (
        taken | {entry.plugin.name for entry in registry().commands(click.Command).values()}
    ):
        raise InputError(f'"{name}" is the name of an installed method or plugin. Choose another.')
    folder, package = Path(f"pipewarden-{name}"), f"pipewarden_{name.replace('-', '_')}"
    module = role.replace("-", "_")
    names = {
        "name": name,
        "role": role,
        "module": module,
        "package": package,
        "base": ROLES[role].__name__,
        "method": slug.title().replace("-", "") + ROLES[role].__name__,
        "api": API_VERSION,
    }
    files = {
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
        f"src/{package}/__init__.py": "entry.py",
        f"src/{package}/{module}.py": f"{module}.py",
        f"tests/test_{package}.py": "test.py",
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "template"),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    with filling(folder) as scratch:
        for target, template in files.items():
            (scratch / target).parent.mkdir(parents=True, exist_ok=True)
            write_text(scratch / target, templates.get_template(f"{template}.jinja").render(names))
    return folder
