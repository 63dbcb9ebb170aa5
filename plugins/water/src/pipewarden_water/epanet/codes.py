"""The numbers by which the EPANET 2.3 toolkit names things."""

from enum import IntEnum


class NodeValue(IntEnum):
    """Properties of a node."""

    ELEVATION = 0
    BASE_DEMAND = 1
    PATTERN = 2
    EMITTER = 3
    LEVEL = 8
    HEAD = 10
    DIAMETER = 17
    VOLUME_CURVE = 19
    MIN_LEVEL = 20
    MAX_LEVEL = 21
    EMITTER_FLOW = 29
    LEAKAGE_FLOW = 30
    DEMAND_FLOW = 31


class LinkValue(IntEnum):
    """Properties of a link."""

    DIAMETER = 0
    LENGTH = 1
    ROUGHNESS = 2
    MINOR_LOSS = 3
    INITIAL_MODE = 4
    INITIAL_SETTING = 5
    FLOW = 8
    STATUS = 11
    SETTING = 12
    PATTERN = 15
    STATE = 16
    POWER = 18
    PUMP_CURVE = 19
    LOSS_CURVE = 24
    LEAK_AREA = 26
    LEAK_EXPANSION = 27


class LinkType(IntEnum):
    """Types of link. Those after `PUMP` are valves."""

    CHECK_PIPE = 0
    PIPE = 1
    PUMP = 2
    PRV = 3
    PSV = 4
    PBV = 5
    FCV = 6
    TCV = 7
    GPV = 8
    PCV = 9


class Mode(IntEnum):
    """What a link is told to do. A `REGULATING` valve follows its setting."""

    CLOSED = 0
    OPEN = 1
    REGULATING = 2


class LinkStatus(IntEnum):
    """What a link does. Those before `CLOSED` were shut by the hydraulics."""

    CANNOT_LIFT = 0
    SHUT_BY_TANK = 1
    CLOSED = 2
    OPEN = 3
    ACTIVE = 4
    PAST_CURVE = 5
    SHORT_OF_FLOW = 6
    SHORT_OF_PRESSURE = 7


class ControlType(IntEnum):
    """Types of simple control."""

    BELOW = 0
    ABOVE = 1
    TIMER = 2
    CLOCK = 3


class Count(IntEnum):
    """What a project can count."""

    NODES = 0
    LINKS = 2
    PATTERNS = 3
    CONTROLS = 5
    RULES = 6


class TimeParameter(IntEnum):
    """Time parameters, in seconds."""

    DURATION = 0
    HYDRAULIC_STEP = 1
    PATTERN_STEP = 3
    PATTERN_START = 4
    REPORT_STEP = 5
    RULE_STEP = 7
    START_OF_DAY = 10


class Option(IntEnum):
    """Analysis options."""

    TRIALS = 0
    ACCURACY = 1
    EMITTER_EXPONENT = 3
    DEMAND_MULTIPLIER = 4
    HEAD_LOSS_FORMULA = 7
    SPECIFIC_GRAVITY = 12
    VISCOSITY = 13
    EXTRA_TRIALS = 14
    DEFAULT_PATTERN = 23
    PRESSURE_UNIT = 25
    STATUS_REPORT = 26


NODE_KINDS = ("junction", "reservoir", "tank")
FLOW_UNITS = ("cfs", "gpm", "MGD", "IMGD", "AFD", "L/s", "L/min", "ML/d", "m3/h", "m3/d", "m3/s")
US_FLOW_UNITS = FLOW_UNITS[:5]
PRESSURE_UNITS = ("psi", "kPa", "m", "bar", "ft")
FORMULAS = ("Hazen-Williams", "Darcy-Weisbach", "Chezy-Manning")
