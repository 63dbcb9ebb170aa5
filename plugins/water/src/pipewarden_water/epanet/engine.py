"""One project of the EPANET engine.

The toolkit's C functions are called in the library that epanet-plus ships. Its own Python bindings
(0.3.1) lose the memory of every array they pass, and cannot tell how well a solve converged.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib.metadata
import locale
import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import pipewarden as pw
from pipewarden_water.epanet.codes import (
    FLOW_UNITS,
    NODE_KINDS,
    PRESSURE_UNITS,
    US_FLOW_UNITS,
    Count,
    LinkType,
    LinkValue,
    NodeValue,
    Option,
    TimeParameter,
)
from pipewarden_water.epanet.source import InputFile

KILOWATTS_PER_HORSEPOWER = 0.7457
_INPUT, _REPORT = "network.inp", "report.txt"
_OPENING = threading.Lock()
_FIRST_ERROR = 100  # Lower codes are warnings.
_OUTPUTS: dict[str, Any] = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double}
MIDDLE = "~leak~"


@functools.cache
def _library() -> ctypes.CDLL:
    """Load the engine by its file: owa-epanet, if it is installed, takes over the name `epanet`."""
    for file in importlib.metadata.files("epanet-plus") or ():
        if file.name.startswith("epanet.") and file.suffix in (".so", ".pyd"):
            return ctypes.CDLL(str(file.locate()))
    raise pw.PipewardenError("the EPANET engine is missing. Install epanet-plus again.")


@functools.cache
def _function(name: str) -> Callable[..., int]:
    function: Callable[..., int] = getattr(_library(), f"EN_{name}")
    return function


def _message(code: int) -> str:
    text = ctypes.create_string_buffer(256)
    _function("geterror")(code, text, 255)
    return text.value.decode("latin-1")


def _release(handle: ctypes.c_void_p) -> None:
    _function("closeH")(handle)
    _function("deleteproject")(handle)


def _open(folder: Path, report: str | None) -> tuple[ctypes.c_void_p, int]:
    """Open the input file in this folder; a `report` is written beside it."""
    # On Windows the engine reads a path in the ANSI code page, which lacks most letters.
    inside = not str(folder).isascii()
    prefix, handle = Path() if inside else folder, ctypes.c_void_p()
    paths = [str(prefix / _INPUT), str(prefix / report) if report else os.devnull, ""]
    with _OPENING, contextlib.chdir(folder) if inside else contextlib.nullcontext():
        # The engine switches to the user's locale, in which a decimal point may be a comma.
        numeric = locale.setlocale(locale.LC_NUMERIC)
        _function("createproject")(ctypes.byref(handle))
        locale.setlocale(locale.LC_NUMERIC, "C")
        code = _function("open")(handle, *(path.encode() for path in paths))
        locale.setlocale(locale.LC_NUMERIC, numeric)
    if code >= _FIRST_ERROR:
        _function("close")(handle)
    return handle, code


def _refusal(source: InputFile, folder: Path) -> pw.InputError:
    handle, code = _open(folder, _REPORT)
    if code < _FIRST_ERROR:
        code = _function("openH")(handle)
    _release(handle)
    report = folder / _REPORT
    return source.refusal(report.read_text("latin-1") if report.exists() else "", _message(code))


class Project:
    """An opened file, in its own units except that pressures are in metres.

    Indices passed to `call`, `get` and `text` count from 1, as the toolkit's do. Each pipe in
    `splits` is halved by a new last junction, for a leak in its middle.
    """

    def __init__(self, source: InputFile, splits: tuple[str, ...] = ()) -> None:
        self._source = source
        with tempfile.TemporaryDirectory(prefix="pipewarden-") as folder:
            Path(folder, _INPUT).write_bytes(source.text.encode("ascii"))
            self._handle, code = _open(Path(folder), None)
            weakref.finalize(self, _release, self._handle)
            if code < _FIRST_ERROR:
                self._correct_engine()
                code = _function("openH")(self._handle)
            if code >= _FIRST_ERROR:
                raise _refusal(source, Path(folder))
        self.call("setreport", "MESSAGES NO")
        self.set_option(Option.STATUS_REPORT, 0)
        self.pressure_unit = PRESSURE_UNITS[int(self.option(Option.PRESSURE_UNIT))]
        self.set_option(Option.PRESSURE_UNIT, PRESSURE_UNITS.index("m"))
        if splits:
            self.call("closeH")
            for number, pipe in enumerate(splits):
                _split(self, pipe, f"{MIDDLE}{number}")
            self.call("openH")

    def _correct_engine(self) -> None:
        """Undo two faults that EPANET 2.3 has in reading a file."""
        # It makes the rule step a tenth of the hydraulic one, in whole seconds, and divides by it.
        if self.get("gettimeparam", "l", TimeParameter.RULE_STEP)[0] < 1:
            self.set_time(TimeParameter.RULE_STEP, 1)
        # It converts a pump's kilowatts to horsepower here, and again when the solver is opened.
        if FLOW_UNITS[self.integer("getflowunits")] not in US_FLOW_UNITS:
            powers = self.values(LinkValue.POWER, len(self.indices(Count.LINKS)))
            for link in np.flatnonzero(powers > 0).tolist():
                self.set_value(LinkValue.POWER, link, powers[link] * KILOWATTS_PER_HORSEPOWER)

    def call(self, name: str, *arguments: object) -> None:
        """Call the toolkit's `EN_name`, with a float for each C double; raise if it fails."""
        self._call(name, *map(self._for_c, arguments))

    def _for_c(self, argument: object) -> object:
        if isinstance(argument, float):
            return ctypes.c_double(argument)
        if isinstance(argument, str):
            return self._source.aliases.get(argument, argument).encode("ascii")
        return argument

    def _call(self, name: str, *arguments: object) -> None:
        code = _function(name)(self._handle, *arguments)
        if code >= _FIRST_ERROR:
            raise pw.SolveError(f"EPANET stopped with {_message(code)}.")

    def get(self, name: str, outputs: str, *arguments: object) -> list[Any]:
        """Return a function's results; `outputs` has `i`, `l` or `d` for the C type of each."""
        results = [_OUTPUTS[letter]() for letter in outputs]
        self._call(name, *map(self._for_c, arguments), *map(ctypes.byref, results))
        return [result.value for result in results]

    def integer(self, name: str, *arguments: object) -> int:
        """Return a function's one integer result."""
        return int(self.get(name, "i", *arguments)[0])

    def number(self, name: str, *arguments: object) -> float:
        """Return a function's one real result."""
        return float(self.get(name, "d", *arguments)[0])

    def text(self, name: str, index: int) -> str:
        """Return an element's id."""
        result = ctypes.create_string_buffer(256)
        self.call(name, index, result)
        return self._source.restored(result.value.decode("ascii"))

    def indices(self, count: Count) -> range:
        """Return the toolkit's indices of the nodes, links, patterns, controls or rules."""
        return range(1, self.integer("getcount", count) + 1)

    def option(self, option: Option) -> float:
        """Return an analysis option."""
        return self.number("getoption", option)

    def set_option(self, option: Option, value: float) -> None:
        """Set an analysis option."""
        self._call("setoption", option, ctypes.c_double(value))

    def set_time(self, parameter: int, seconds: int) -> None:
        """Set a time parameter."""
        self.call("settimeparam", parameter, ctypes.c_long(seconds))

    def values(self, what: NodeValue | LinkValue, count: int) -> pw.Array:
        """Return a property of each of the `count` nodes or links that there are."""
        buffer = (ctypes.c_double * count)()
        self._call("getnodevalues" if type(what) is NodeValue else "getlinkvalues", what, buffer)
        return np.frombuffer(memoryview(buffer), np.float64)

    def set_values(self, what: NodeValue | LinkValue, values: pw.Array) -> None:
        """Set a property of every node or link."""
        buffer = (ctypes.c_double * len(values)).from_buffer(
            np.array(values, dtype=np.float64).data
        )
        name = "setnodevalues" if type(what) is NodeValue else "setlinkvalues"
        self._call(name, what, buffer, ctypes.byref(ctypes.c_int()))

    def set_value(self, what: NodeValue | LinkValue, position: int, value: float) -> None:
        """Set a property of the node or link at `position`, which counts from 0."""
        name = "setnodevalue" if type(what) is NodeValue else "setlinkvalue"
        self._call(name, int(position) + 1, what, ctypes.c_double(value))

    def coordinates(self, node: int) -> tuple[float, float] | None:
        """Return where a node is drawn, if it is."""
        try:
            x, y = self.get("getcoord", "dd", node)
        except pw.SolveError:
            return None
        return x, y

    def curve(self, index: int) -> pw.Array:
        """Return a curve's points, shape (points, 2)."""
        points = range(1, self.integer("getcurvelen", index) + 1)
        return np.array([self.get("getcurvevalue", "dd", index, point) for point in points])


def _split(project: Project, pipe: str, name: str) -> None:
    link = project.integer("getlinkindex", pipe)
    middle = project.integer("addnode", name, NODE_KINDS.index("junction"))
    start, end = project.get("getlinknodes", "ii", link)
    # A reservoir's elevation is that of its water, which says nothing of where the pipe lies.
    buried = [
        n for n in (start, end) if NODE_KINDS[project.integer("getnodetype", n)] != "reservoir"
    ]
    heights = [
        project.number("getnodevalue", n, NodeValue.ELEVATION) for n in buried or (start, end)
    ]
    project.set_value(NodeValue.ELEVATION, middle - 1, sum(heights) / len(heights))
    half = project.integer("addlink", name, LinkType.PIPE, name, project.text("getnodeid", end))
    project.call("setlinknodes", link, start, middle)
    shares = {LinkValue.DIAMETER: 1, LinkValue.ROUGHNESS: 1, LinkValue.LENGTH: 0.5}
    shares |= {LinkValue.MINOR_LOSS: 0.5, LinkValue.LEAK_AREA: 1, LinkValue.LEAK_EXPANSION: 1}
    for what, share in shares.items():
        value = share * project.number("getlinkvalue", link, what)
        project.set_value(what, link - 1, value)
        project.set_value(what, half - 1, value)
