"""Figures, their labels and their files."""

import io
import textwrap
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsim.core.errors import shown
from jaxsim.core.files import atomic_write
from jaxsim.core.text import printable
from jaxsim.estimates.plots.fonts import add_fonts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CURVES = 10


def literal(text: str, width: int = 28) -> str:
    """A user's text for a label: never read as mathematics, and not too long."""
    text = printable(text)
    return (text if len(text) <= width else text[: width - 3] + "...").replace("$", r"\$")


def words(name: str) -> str:
    """A metric's name for an axis."""
    return literal(name.replace("_", " "), 40)


def blank_figure(width: float, height: float, title: str) -> "Figure":
    """One that belongs to no window."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    # Jupyter shows a bare figure only once pyplot has been used, or through this hook.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    figure.suptitle(textwrap.fill(literal(title, 200), int(10 * width)))
    return figure


def new_figure(panels: int, title: str) -> tuple["Figure", list["Axes"]]:
    """With its panels in up to three columns."""
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    figure = blank_figure(max(6, 4.6 * columns), 3.5 * rows + 0.4, title)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def _png(figure: "Figure") -> bytes:
    image = io.BytesIO()
    add_fonts(figure)
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()


def save_figure(figure: "Figure", path: Path) -> None:
    """Writes the image atomically, in the format of its suffix."""
    if missing := add_fonts(figure):
        warnings.warn(
            f"{path}: no installed font has the letters {shown(missing)}, so they are drawn as "
            "boxes; install one that has, such as a Noto font",
            stacklevel=2,
        )
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each letter
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
