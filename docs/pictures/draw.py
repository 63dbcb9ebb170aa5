"""Draw the manual's pictures: `python docs/pictures/draw.py [PAGE ...]`, by default all.

Each other script in this folder has a function `draw(figure)`, and gives its name to the picture.
"""

import argparse
import runpy
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

FOLDER = Path(__file__).parent
STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


def save(page: str, folder: Path = FOLDER) -> None:
    """Run one picture's script, and write the picture into the folder."""
    with rc_context(STYLE):
        figure = Figure(figsize=(7.5, 3.2), dpi=110, layout="constrained")
        runpy.run_path(str(FOLDER / f"{page}.py"))["draw"](figure)
        figure.savefig(folder / f"{page}.png", metadata={"Software": None})


if __name__ == "__main__":
    scripts = sorted(script.stem for script in FOLDER.glob("*.py") if script.stem != "draw")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", default=scripts)
    parser.add_argument("--into", type=Path, default=FOLDER, help="the folder for the pictures")
    arguments = parser.parse_args()
    arguments.into.mkdir(parents=True, exist_ok=True)
    for page in arguments.pages:
        save(page, arguments.into)
