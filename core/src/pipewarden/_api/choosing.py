"""From a method's name and options to an instance that the model can carry."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

from pipewarden._kernel.choosing import options_of
from pipewarden._kernel.errors import CapabilityError, InputError, in_words
from pipewarden._kernel.network import Network
from pipewarden._kernel.options import configured
from pipewarden._kernel.registry import registry
from pipewarden._kernel.roles import Method

_M = TypeVar("_M", bound=Method)


def choose(
    role: type[_M], method: str | _M | None, options: Mapping[str, object], network: Network
) -> _M:
    """Return the method, configured, if the network offers all that it needs."""

    def fitting() -> str:
        names = [
            name
            for name, other in registry().of_role(role).items()
            if all(isinstance(network, need) for need in other.needs)
        ]
        return f"Those that fit it: {', '.join(names) or 'none is installed'}."

    if method is None:
        raise InputError(f"choose a {role.role} for {network.name} with --method. {fitting()}")
    if isinstance(method, str):
        chosen = configured(registry().find(method, role), options)
    elif isinstance(method, role):
        chosen = configured(type(method), options_of(method) | dict(options)) if options else method
    else:
        raise InputError(f"{method!r} is neither the name nor an instance of a {role.role}.")
    if lacking := [need for need in chosen.needs if not isinstance(network, need)]:
        raise CapabilityError(
            f"the {role.role} {chosen.name} needs the capability {in_words(lacking)}, which "
            f"{network.name} does not offer. {fitting()}"
        )
    return chosen
