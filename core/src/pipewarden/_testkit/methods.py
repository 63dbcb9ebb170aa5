"""What every method promises, whatever its role."""

from __future__ import annotations

import pickle

import attrs

from pipewarden._kernel.choosing import options_of, summary
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.options import RESERVED, configured
from pipewarden._testkit.bench import Bench, Breach, require


def options(bench: Bench) -> None:
    """Check that it is a frozen attrs class, and each option has a default, help and a check."""
    method, kind = bench.method, type(bench.method)
    require(isinstance(getattr(kind, "name", None), str), "it has no `name: ClassVar[str]`.")
    require(summary(kind), "it has no docstring to serve as its summary.")
    require(attrs.has(kind), "it is not an attrs class.")
    try:
        method.name = method.name
    except attrs.exceptions.FrozenError:
        pass
    except AttributeError:
        raise Breach("it is not frozen: use @attrs.frozen.") from None
    else:
        raise Breach("it is not frozen: use @attrs.frozen.")
    for field in attrs.fields(kind):
        if not field.init:
            continue
        require(field.name not in RESERVED, f"an option cannot be called {field.name}.")
        require(field.default is not attrs.NOTHING, f"option {field.name} has no default.")
        require(field.metadata.get("help"), f"option {field.name} has no help: use option().")
        try:
            configured(kind, {field.name: object()})
        except InputError:
            continue
        raise Breach(f"option {field.name} accepts anything: give it a type.")
    require(configured(kind, options_of(method)) == method, "its own options do not rebuild it.")


def pickling(bench: Bench) -> None:
    """Check that it can be sent to another process."""
    require(pickle.loads(pickle.dumps(bench.method)) == bench.method, "its pickled copy differs.")


CHECKS = (options, pickling)
