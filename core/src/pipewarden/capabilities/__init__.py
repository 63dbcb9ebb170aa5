"""What a model may offer. A method lists those it needs, and never asks what the fluid is.

The types that a capability hands out live in its own module.
"""

from pipewarden.capabilities.adjustable import Adjustable
from pipewarden.capabilities.dynamics import Dynamics
from pipewarden.capabilities.frequency_response import FrequencyResponse
from pipewarden.capabilities.graph import Graph, SinglePipe
from pipewarden.capabilities.leak_dynamics import LeakDynamics
from pipewarden.capabilities.operations import ControlHistory, Operations
from pipewarden.capabilities.quadratic_law import QuadraticLaw
from pipewarden.capabilities.simulation import Consumers, Simulation
from pipewarden.capabilities.steady_state import SteadyState
from pipewarden.capabilities.switchable import Switchable

__all__ = [
    "Adjustable",
    "Consumers",
    "ControlHistory",
    "Dynamics",
    "FrequencyResponse",
    "Graph",
    "LeakDynamics",
    "Operations",
    "QuadraticLaw",
    "Simulation",
    "SinglePipe",
    "SteadyState",
    "Switchable",
]
