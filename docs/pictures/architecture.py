"""Core's layers, and the path of one reading through them."""

from itertools import pairwise

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

LAYERS = {
    "Plugins": "models, sensors, methods",
    "Command line": "_cli, testing, _scaffold",
    "Functions": "_api, _watch",
    "Tables, analysis, pages": "_tables, analysis, _report",
    "Kernel": "_kernel, capabilities",
}
STOPS = [
    ("Command line", "pipewarden detect\ntown.inp scada.csv"),
    ("Tables, analysis, pages", '"5,21" in bar,\nat a common time'),
    ("Kernel", "A value\nof Readings"),
    ("Functions", "521,000 Pa at node\nJ80, in a Case"),
    ("Tables, analysis, pages", "Screened, and held\nagainst the model"),
    ("Plugins", "A detector's\ndecision rule"),
    ("Kernel", "A Finding\nof a Result"),
    ("Tables, analysis, pages", "Words and a map,\nin the user's units"),
]


def draw(figure: Figure) -> None:
    """Draw a band for each layer, and a numbered box for each stop of the reading."""
    figure.set_size_inches(10.5, 4.2)
    axes = figure.subplots()
    axes.set(xlim=(-1.95, len(STOPS) - 0.25), ylim=(len(LAYERS) - 0.45, -0.55))
    axes.axis("off")
    for row, (name, folders) in enumerate(LAYERS.items()):
        axes.axhspan(row - 0.46, row + 0.46, color="#e3edf6" if row else "#fbeedd", linewidth=0)
        axes.text(-1.9, row - 0.05, name, weight="bold")
        axes.text(-1.9, row + 0.22, folders, color="#555555", size=8)
    places = [(k + 0.1, list(LAYERS).index(layer)) for k, (layer, _) in enumerate(STOPS)]
    boxes = []
    for number, ((x, y), (_, text)) in enumerate(zip(places, STOPS, strict=True), start=1):
        box = FancyBboxPatch(
            (x - 0.57, y - 0.3), 1.14, 0.6, "round,pad=0.03", fc="white", ec="#1f5f99", zorder=3
        )
        boxes.append(axes.add_patch(box))
        axes.text(x, y, f"{number}. {text}", ha="center", va="center", size=7.5, zorder=4)
    for (start, first), (end, second) in pairwise(zip(places, boxes, strict=True)):
        arrow = {"arrowstyle": "-|>", "color": "#1f5f99", "patchA": first, "patchB": second}
        axes.annotate("", end, start, arrowprops=arrow)
