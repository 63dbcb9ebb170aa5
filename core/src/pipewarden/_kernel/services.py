"""What the layers above do for the kernel's classes, such as writing a result's page.

The kernel asks by name, and so imports neither those layers nor their libraries.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

_PROVIDERS: dict[str, str] = {}


def provide(**providers: str) -> None:
    """Register functions, each as `module:name`, to be imported when first asked for."""
    _PROVIDERS.update(providers)


def service(name: str) -> Callable[..., Any]:
    """Return the function registered under this name."""
    function: Callable[..., Any] = resolve_name(_PROVIDERS[name])
    return function
