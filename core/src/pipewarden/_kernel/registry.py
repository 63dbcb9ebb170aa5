"""Installed plugins, each loaded on its own so that a broken one harms no other."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import pluggy

from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._kernel.hooks import API_VERSION, Hooks

if TYPE_CHECKING:
    from pipewarden._kernel.example import Example
    from pipewarden._kernel.roles import Method

_M = TypeVar("_M", bound="Method")
_HOOKS = [name for name in vars(Hooks) if name.startswith("pipewarden_")]


class Plugin(NamedTuple):
    """An entry point's name, and the distribution that brought it."""

    name: str
    distribution: str


class Problem(NamedTuple):
    """Why a plugin, or one thing in it, is not available."""

    plugin: str
    distribution: str
    problem: str


class Registration(NamedTuple):
    """A method class, example or command, and where it came from."""

    item: Any
    plugin: Plugin


class Registry:
    """What the plugins offer. A hook is called only when its kind of thing is first asked for."""

    def __init__(self, points: Iterable[EntryPoint]) -> None:
        self.problems: list[Problem] = []
        self._manager = pluggy.PluginManager("pipewarden")
        self._manager.add_hookspecs(Hooks)
        self._plugins: dict[str, Plugin] = {}
        self._collected: dict[str, dict[str, Registration]] = {}
        # The full install comes first, so that it keeps its names in a clash.
        found = [(Plugin(p.name, p.dist.name if p.dist else p.module), p) for p in points]
        found.sort(key=lambda pair: (pair[0].distribution != "pipewarden", pair[0]))
        seen = set()
        for plugin, point in found:
            if point.value not in seen:
                seen.add(point.value)
                with self._blaming(plugin):
                    self._register(plugin, point)

    @contextmanager
    def _blaming(self, plugin: Plugin) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}"
            problem = Problem(*plugin, str(error) if type(error) is InputError else cause)
            if problem not in self.problems:
                self.problems.append(problem)

    def _register(self, plugin: Plugin, point: EntryPoint) -> None:
        module = point.load()
        wanted = getattr(module, "PIPEWARDEN_API", 1)
        if wanted != API_VERSION:
            raise InputError(f"wants plugin API version {wanted!r}, but this is {API_VERSION}.")
        marked = [
            n for n in dir(module) if self._manager.parse_hookimpl_opts(module, n) is not None
        ]
        for name in set(marked) - set(_HOOKS):
            raise InputError(f'"{name}" is not a hook.{did_you_mean(name, _HOOKS)}')
        for name in set(dir(module)) & set(_HOOKS) - set(marked):
            raise InputError(f"{name} lacks the @pipewarden.hookimpl decorator.")
        self._manager.register(module, point.value)
        self._plugins[point.value] = plugin

    def _collect(self, hooks: Mapping[str, type]) -> dict[str, Registration]:
        """Call each plugin's hooks. What they return must have distinct names."""
        entries: dict[str, Registration] = {}
        calls = [
            (implementation, kind)
            for hook, kind in hooks.items()
            for implementation in getattr(self._manager.hook, hook).get_hookimpls()
            if implementation.plugin_name in self._plugins
        ]
        order = list(self._plugins)
        for implementation, kind in sorted(calls, key=lambda c: order.index(c[0].plugin_name)):
            plugin, items = self._plugins[implementation.plugin_name], []
            with self._blaming(plugin):
                items = list(implementation.function())
            for item in items:
                with self._blaming(plugin):
                    _validate(item, kind)
                    first = entries.setdefault(item.name, Registration(item, plugin))
                    if first.item is not item:
                        raise InputError(
                            f'the name "{item.name}" is already taken by {first.plugin.name} '
                            f"({first.plugin.distribution})."
                        )
        return entries

    def _once(self, key: str, hooks: Mapping[str, type]) -> dict[str, Registration]:
        if key not in self._collected:
            self._collected[key] = self._collect(hooks)
        return self._collected[key]

    def methods(self) -> dict[str, Registration]:
        """Return the methods of every role, by name."""
        from pipewarden._kernel.roles import ROLES

        hooks = {f"pipewarden_{name.replace('-', '_')}s": role for name, role in ROLES.items()}
        return self._once("methods", hooks)

    def examples(self) -> dict[str, Registration]:
        """Return the examples, by name."""
        from pipewarden._kernel.example import Example

        return self._once("examples", {"pipewarden_examples": Example})

    def commands(self, kind: type) -> dict[str, Registration]:
        """Return the plugins' subcommands, which must be of this kind, by name."""
        return self._once("commands", {"pipewarden_commands": kind})

    def of_role(self, role: type[_M]) -> dict[str, type[_M]]:
        """Return the method classes of one role, by name."""
        entries = sorted(self.methods().items())
        return {name: entry.item for name, entry in entries if issubclass(entry.item, role)}

    def find(self, name: str, role: type[_M]) -> type[_M]:
        """Return a method class, or say what there is instead."""
        entry = self.methods().get(name)
        if entry and issubclass(entry.item, role):
            found: type[_M] = entry.item
            return found
        known, word = self.of_role(role), getattr(role, "role", "method")
        hint = did_you_mean(name, known) or f" Installed: {', '.join(known) or 'none'}."
        word = "kind of sensor" if word == "sensor" else word
        raise InputError(f'no {word} "{name}" is installed.{hint}{self.reminder()}')

    def reminder(self) -> str:
        """Return a sentence on the plugins that did not load, if there are any."""
        broken = sorted({problem.distribution for problem in self.problems})
        return f" See `pipewarden plugins` for problems in {', '.join(broken)}." if broken else ""


def _validate(item: Any, kind: type) -> None:
    if not hasattr(kind, "role"):
        if not isinstance(item, kind):
            raise InputError(f"{item!r} is not a {kind.__name__}.")
        return
    import inspect

    import attrs

    if not (isinstance(item, type) and issubclass(item, kind)):
        raise InputError(f"{item!r} is not a subclass of pipewarden.{kind.__name__}.")
    name = getattr(item, "name", None)
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f'{item.__name__} needs a name, as in `name: ClassVar[str] = "my-name"`.')
    if inspect.isabstract(item):
        raise InputError(f"{name} lacks {', '.join(sorted(vars(item)['__abstractmethods__']))}().")
    if not attrs.has(item):
        raise InputError(f"{name} must be an attrs class: decorate it with @attrs.frozen.")


@cache
def registry() -> Registry:
    """Return the registry of the installed plugins."""
    return Registry(entry_points(group="pipewarden"))


def methods(role: type[_M]) -> dict[str, type[_M]]:
    """Return the installed methods of a role, such as `Detector`, or all for `Method`."""
    return registry().of_role(role)


def examples() -> dict[str, Example]:
    """Return the installed examples."""
    return {name: entry.item for name, entry in sorted(registry().examples().items())}


def method(name: str, /, **options: object) -> Any:
    """Build the installed method `name`. Options may be given as text, as with `--set`."""
    from pipewarden._kernel.options import configured
    from pipewarden._kernel.roles import Method

    return configured(registry().find(name, Method), options)
