"""Pipes halved by a new junction, for leaks in their middle."""

from __future__ import annotations

from pipewarden_water.epanet.codes import (
    NODE_KINDS,
    Kind,
    LinkValue,
    NodeValue,
)
from pipewarden_water.epanet.engine import Project
from pipewarden_water.epanet.source import Source

MIDDLE = "~leak~"


def open_project(source: Source, splits: tuple[str, ...]) -> Project:
    """Open the file, with a new last junction in the middle of each of the pipes in `splits`."""
    project = Project(source)
    if splits:
        project.call("closeH")
        for number, pipe in enumerate(splits):
            _split(project, pipe, f"{MIDDLE}{number}")
        project.call("openH")
    return project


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
    half = project.integer("addlink", name, Kind.PIPE, name, project.text("getnodeid", end))
    project.call("setlinknodes", link, start, middle)
    shares = {LinkValue.DIAMETER: 1, LinkValue.ROUGHNESS: 1, LinkValue.LENGTH: 0.5}
    shares |= {LinkValue.MINOR_LOSS: 0.5, LinkValue.LEAK_AREA: 1, LinkValue.LEAK_EXPANSION: 1}
    for what, share in shares.items():
        value = share * project.number("getlinkvalue", link, what)
        project.set_value(what, link - 1, value)
        project.set_value(what, half - 1, value)
