"""Make and save figures without pyplot's global state."""

from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure

from atm_tracker.files.outputs import check_new, create

PICTURES = (".png", ".pdf", ".svg")


class _ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a figure this way, even if pyplot was never imported."""
        self.savefig(picture := BytesIO(), format="png")
        return picture.getvalue()


def new_figure(width: float = 8.0, height: float = 5.0) -> Figure:
    """An empty figure. The size is in inches."""
    return _ShownFigure(figsize=(width, height), dpi=110, layout="constrained")


def save(figure: Figure, path: Path) -> None:
    check_new(path, "plot", PICTURES)
    with create(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
