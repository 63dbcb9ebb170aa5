"""Draw the manual's pictures: `python docs/pictures/draw.py [PAGE ...]`, by default all.

Each other script in this folder has a function `draw(figure)`, and gives its name to the picture.
"""

import runpy
import sys
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

FOLDER = Path(__file__).parent
STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


def save(page: str) -> None:
    """Run one picture's script, and write the picture beside it."""
    with rc_context(STYLE):
        figure = Figure(figsize=(7.5, 3.2), dpi=110, layout="constrained")
        runpy.run_path(str(FOLDER / f"{page}.py"))["draw"](figure)
        figure.savefig(FOLDER / f"{page}.png", metadata={"Software": None})


if __name__ == "__main__":
    scripts = sorted(script.stem for script in FOLDER.glob("*.py") if script.stem != "draw")
    for page in sys.argv[1:] or scripts:
        save(page)
