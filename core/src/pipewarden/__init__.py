"""Find leaks, wrong valve states and faulty sensors in water and gas networks.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pipewarden._kernel.services import provide as _provide

if TYPE_CHECKING:
    from pipewarden._api.calibrating import Calibration, calibrate
    from pipewarden._api.checking import Inspection, check
    from pipewarden._api.detection import detect
    from pipewarden._api.drafting import draft_sensors
    from pipewarden._api.findings_files import save_findings
    from pipewarden._api.loading import load_network, load_readings, load_sensors
    from pipewarden._api.placing import place
    from pipewarden._api.repairing import Repair, repair
    from pipewarden._api.saving import save_readings, save_sensors
    from pipewarden._api.simulating import simulate
    from pipewarden._kernel.arrays import Array, Indices, Mask
    from pipewarden._kernel.channel import Channel
    from pipewarden._kernel.clock import EPOCH, to_seconds
    from pipewarden._kernel.errors import (
        CapabilityError,
        InputError,
        PipewardenError,
        SolveError,
        did_you_mean,
        listed,
    )
    from pipewarden._kernel.example import Example
    from pipewarden._kernel.hooks import API_VERSION, hookimpl
    from pipewarden._kernel.layout import Layout, Link, Node
    from pipewarden._kernel.network import Network
    from pipewarden._kernel.options import option
    from pipewarden._kernel.readings import Readings
    from pipewarden._kernel.registry import examples, method, methods
    from pipewarden._kernel.results import Finding, Plan, Result
    from pipewarden._kernel.resuming import Checkpoint, ResumableDetector
    from pipewarden._kernel.roles import (
        Accommodator,
        Detector,
        Method,
        NetworkModel,
        Placement,
        Sensor,
    )
    from pipewarden._kernel.scenario import Consumption, DemandShift, Leak, Scenario, SensorFault
    from pipewarden._kernel.tasks import Case, Run, Survey
    from pipewarden._watch.fleet import watch_fleet
    from pipewarden._watch.ledger import Event
    from pipewarden._watch.overview import FleetUpdate
    from pipewarden._watch.update import Update
    from pipewarden._watch.watching import watch

__all__ = [
    "API_VERSION",
    "EPOCH",
    "Accommodator",
    "Array",
    "Calibration",
    "CapabilityError",
    "Case",
    "Channel",
    "Checkpoint",
    "Consumption",
    "DemandShift",
    "Detector",
    "Event",
    "Example",
    "Finding",
    "FleetUpdate",
    "Indices",
    "InputError",
    "Inspection",
    "Layout",
    "Leak",
    "Link",
    "Mask",
    "Method",
    "Network",
    "NetworkModel",
    "Node",
    "PipewardenError",
    "Placement",
    "Plan",
    "Readings",
    "Repair",
    "Result",
    "ResumableDetector",
    "Run",
    "Scenario",
    "Sensor",
    "SensorFault",
    "SolveError",
    "Survey",
    "Update",
    "calibrate",
    "check",
    "detect",
    "did_you_mean",
    "draft_sensors",
    "examples",
    "hookimpl",
    "listed",
    "load_network",
    "load_readings",
    "load_sensors",
    "method",
    "methods",
    "option",
    "place",
    "repair",
    "save_findings",
    "save_readings",
    "save_sensors",
    "simulate",
    "to_seconds",
    "watch",
    "watch_fleet",
]

_HOMES = {
    "_api.calibrating": "Calibration calibrate",
    "_api.checking": "Inspection check",
    "_api.detection": "detect",
    "_api.findings_files": "save_findings",
    "_api.drafting": "draft_sensors",
    "_api.loading": "load_network load_readings load_sensors",
    "_api.placing": "place",
    "_api.repairing": "Repair repair",
    "_api.saving": "save_readings save_sensors",
    "_api.simulating": "simulate",
    "_kernel.arrays": "Array Indices Mask",
    "_kernel.clock": "EPOCH to_seconds",
    "_kernel.errors": "CapabilityError InputError PipewardenError SolveError did_you_mean listed",
    "_kernel.example": "Example",
    "_kernel.hooks": "API_VERSION hookimpl",
    "_kernel.layout": "Layout Link Node",
    "_kernel.network": "Network",
    "_kernel.options": "option",
    "_kernel.channel": "Channel",
    "_kernel.readings": "Readings",
    "_kernel.registry": "examples method methods",
    "_kernel.results": "Finding Plan Result",
    "_kernel.resuming": "Checkpoint ResumableDetector",
    "_kernel.roles": "Accommodator Detector Method NetworkModel Placement Sensor",
    "_kernel.scenario": "Consumption DemandShift Leak Scenario SensorFault",
    "_kernel.tasks": "Case Run Survey",
    "_watch.fleet": "watch_fleet",
    "_watch.ledger": "Event",
    "_watch.overview": "FleetUpdate",
    "_watch.update": "Update",
    "_watch.watching": "watch",
}

_provide(
    in_si="pipewarden._api.converting:in_si",
    notebook_html="pipewarden._report.pages:notebook_html",
    readings_frame="pipewarden._api.saving:readings_frame",
    write_page="pipewarden._report.pages:write_page",
    write_plan="pipewarden._report.pages:write_plan",
    write_result="pipewarden._report.pages:write_result",
    frame="pandas:DataFrame",
    multigraph="networkx:MultiGraph",
    shortest_paths="scipy.sparse.csgraph:dijkstra",
    sparse_matrix="scipy.sparse:csr_array",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("pipewarden")
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"pipewarden.{module}"), name)
        raise AttributeError(f"module 'pipewarden' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
