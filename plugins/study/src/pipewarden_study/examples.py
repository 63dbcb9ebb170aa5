"""The bundled studies: generated towns, and each paper's main experiment."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.files import write_csv, write_text
from pipewarden.towns import KINDS, generated_town

# How made-up consumption wanders: a relative spread, and the hours for which it lasts.
_WEATHER, _LOCAL, _HOURLY = (0.04, 96.0), (0.03, 48.0), (0.05, 2.0)
_WEEKEND_DELAY = 1.5  # Hours by which people get up later.
_METER_NOISE = 0.005  # Of its peak flow, as for an electromagnetic meter.


def _borrow(example: str, names: list[str], folder: Path) -> None:
    if example not in pw.examples():
        raise pw.InputError(f'this study needs the plugin that brings the example "{example}".')
    with tempfile.TemporaryDirectory() as scratch:
        pw.examples()[example].write(Path(scratch))
        for name in names:
            shutil.move(Path(scratch) / name, folder)


def _network_1(folder: Path) -> None:
    """Write Wang and Blum's Network 1; each sigma is 10 % of its quantity's mean magnitude."""
    upstream = [0, 1, 2, 5, 6, 1, 3, 4, 8, 9, 10, 11, 8]
    downstream = [1, 2, 5, 6, 7, 3, 4, 8, 9, 10, 11, 12, 13]
    pipes = [
        (f"L{k + 1}", a, b, "") for k, (a, b) in enumerate(zip(upstream, downstream, strict=True))
    ]
    valves = [
        (*valve, ', valve = "open"') for valve in (("C1", 9, 10), ("C2", 13, 11), ("C3", 10, 12))
    ]
    lines = ["format = 1", 'kind = "gas-network"', "nodes = [", "  { id = 0, pressure = 1200 },"]
    lines += [f"  {{ id = {n}, injection = {-25 if n < 8 else -8} }}," for n in downstream]
    lines += ["]", "pipes = ["]
    lines += [
        f'  {{ id = "{i}", from = {a}, to = {b}, resistance = 12{v} }},'
        for i, a, b, v in pipes + valves
    ]
    write_text(folder / "network.toml", "\n".join([*lines, "]", ""]))
    network = pw.load_network(folder / "network.toml")
    sensors = []
    for quantity, places in (
        ("pressure", downstream),
        ("injection", downstream),
        ("flow", [p[0] for p in pipes]),
    ):
        group = [pw.Channel(f"{quantity}_{place}", quantity, place) for place in places]
        truth = pw.simulate(network, group, duration=1, step=1, noise=False).values
        sensors += [
            attrs.evolve(channel, sigma=0.1 * float(np.abs(truth).mean())) for channel in group
        ]
    pw.save_sensors(sensors, folder / "sensors.csv")


def _water_main(folder: Path) -> None:
    write_text(
        folder / "pipe.toml",
        'format = 1\nkind = "water-pipe"\n\nlength = "2 km"\ndiameter = "500 mm"\n'
        'wave_speed = 1000\nfriction = 0.02\nflow = "15.3 L/s"\nhead = "23.5 m"\n',
    )
    sensors = [pw.Channel(f"h{at}", "head", at, "m", 0.1) for at in (50, 1800, 2000)]
    pw.save_sensors(sensors, folder / "sensors.csv")


def _gas_line(folder: Path) -> None:
    write_text(
        folder / "pipeline.toml",
        'format = 1\nkind = "gas-pipeline"\n\nlength = "150 km"\ndiameter = "1.4 m"\n'
        'roughness = "0.016 mm"\nground_temperature = "5 °C"\nheat_transfer = 2.84\n\n'
        '[gas]\nmethane = 1\n\n[operation]\ninlet_pressure = "8.4 MPa"\n'
        'inlet_temperature = "30 °C"\nflow = 200\n',
    )
    kinds = (
        ("p", "pressure", "MPa", 5e-4),
        ("m", "flow", "kg/s", 2.5),
        ("T", "temperature", "K", 1.5),
    )
    sensors = [
        pw.Channel(f"{letter}{k}", quantity, 7500 * k, unit, sigma)
        for letter, quantity, unit, sigma in kinds
        for k in range(21)
    ]
    pw.save_sensors(sensors, folder / "sensors.csv")


def _made_up_inflows(path: Path) -> None:
    """Write a year of hourly inflows of four districts, with weekends, weather and noise."""
    from scipy.signal import lfilter

    rng, hours = np.random.default_rng(0), np.arange(52 * 7 * 24)
    weekend = (hours // 24 % 7 >= 5)[:, None]
    angles = 2 * np.pi * (hours[:, None] - rng.uniform(1, 3, 4) - _WEEKEND_DELAY * weekend) / 24
    shapes = 1 - rng.uniform(0.35, 0.5, 4) * np.cos(angles) - 0.3 * np.cos(2 * angles)

    def wander(size: float, memory: float, columns: int) -> pw.Array:
        kept = np.exp(-1 / memory)
        steps = rng.normal(0, size * np.sqrt(1 - kept**2), (len(hours), columns))
        return np.asarray(lfilter([1], [1, -kept], steps, axis=0))

    flows = shapes * np.exp(wander(*_WEATHER, 1) + wander(*_LOCAL, 4) + wander(*_HOURLY, 4))
    stamps = (np.datetime64("2024-01-01T00:00") + hours * np.timedelta64(1, "h")).astype(str)
    rows = [[stamp, *row] for stamp, row in zip(stamps, flows.round(4).tolist(), strict=True)]
    write_csv(path, ["time", "north", "east", "south", "west"], rows)


def _towns(folder: Path) -> None:
    _made_up_inflows(folder / "inflows.csv")
    for seed, kind in enumerate(KINDS):
        name = kind.replace(" ", "-")
        town = pw.load_network(generated_town(kind, seed).write(folder / f"{name}.inp"))
        day = pw.simulate(town, duration="1 d", step="1 h").in_si(town)
        sensors = [
            attrs.evolve(c, sigma=_METER_NOISE * np.abs(day[c.id]).max())
            if c.quantity == "flow"
            else c
            for c in day.channels
        ]
        pw.save_sensors([sensor.as_written() for sensor in sensors], folder / f"{name}.csv")


def _study(method: str, summary: str, inputs: Callable[[Path], None]) -> pw.Example:
    def write(folder: Path) -> None:
        inputs(folder)
        study = files("pipewarden_study") / "studies" / f"study-{method}.toml"
        write_text(folder / "study.toml", study.read_text("utf-8"))

    return pw.Example(
        f"study-{method}", f"A simulated study: {summary}.", write, ["compare", "study.toml"]
    )


EXAMPLES = [
    _study("towns", "leak detectors ranked on four kinds of generated town", _towns),
    _study(
        "bad-data",
        "leak zoning against NR, LNR and HTI",
        partial(_borrow, "district", ["district.inp", "sensors.csv"]),
    ),
    _study("topology-glrt", "wrong valves against the observations taken", _network_1),
    _study(
        "multicover",
        "burst sensors placed with and without regard to lies",
        partial(_borrow, "burst-placement", ["town.inp"]),
    ),
    _study("transient-leak", "four water-hammer tests against the size of the hole", _water_main),
    _study("enkf-fdia", "two detectors of sensor faults on a gas pipeline", _gas_line),
]
