"""A village grid in pandapipes' format with a valve left closed, for `pipewarden demo`."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path

import pipewarden as pw
from pipewarden.files import write_text


def _write(folder: Path) -> None:
    write_text(
        folder / "village.json", files(__package__).joinpath("village.json").read_text("utf-8")
    )
    network = pw.load_network(folder / "village.json")
    sensors = [
        pw.Channel(f"p-{junction}", "pressure", junction, "mbarg", 0.2)
        for junction in ("church", "school", "farm", "hill")
    ]
    sensors += [
        pw.Channel(f"q-{junction}", "injection", junction, "kg/h", 1.0)
        for junction in ("station", "church", "school", "farm", "hill")
    ]
    readings = pw.simulate(network, sensors, valves={"ring-valve": False}, seed=1)
    pw.save_sensors(sensors, folder / "sensors.csv")
    pw.save_readings(readings, folder / "readings.csv")


EXAMPLE = pw.Example(
    name="pandapipes-valve",
    summary="A simulated low-pressure grid saved by pandapipes, in which ring-valve is closed.",
    write=_write,
    command=("detect", "village.json", "readings.csv", "--sensors", "sensors.csv"),
)
