"""Show the constructor of each attrs class in the API reference."""

import importlib

import attrs
import griffe


class AttrsConstructors(griffe.Extension):
    """Adds the `__init__` that attrs writes."""

    def on_class(self, *, cls, **_):
        """Take the fields from the imported class."""
        kind = getattr(importlib.import_module(cls.module.path), cls.name, None)
        if not (isinstance(kind, type) and attrs.has(kind)) or "__init__" in cls.members:
            return
        fields = [f for f in attrs.fields(kind) if f.init and not f.name.startswith("_")]
        parameters = [
            griffe.Parameter(
                field.alias,
                annotation=field.type if isinstance(field.type, str) else None,
                kind=griffe.ParameterKind[
                    "keyword_only" if field.kw_only else "positional_or_keyword"
                ],
                default=_default(field.default),
            )
            for field in sorted(fields, key=lambda field: bool(field.kw_only))
        ]
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )


def _default(value):
    if value is attrs.NOTHING:
        return None
    return repr(value) if isinstance(value, str | int | float | tuple | None) else "..."
