"""The figure that all plots are drawn on, and saving one."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from napari_slmm.core.errors import InputError
from napari_slmm.io import atomic

JOURNAL_DPI = 300
JOURNAL_INCHES = 7.1
"""The width of a page's two columns, 180 mm."""
_SCREEN_DPI = 120


class ShownFigure(Figure):
    """A notebook shows it, although pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_SCREEN_DPI)
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return ShownFigure((width, height), JOURNAL_DPI, layout="constrained")


def is_wide(figure: Figure) -> bool:
    return figure.get_figwidth() > 1.5 * figure.get_figheight()


def save_figure(figure: Figure, path: Path, *, overwrite: bool, dpi: int = JOURNAL_DPI) -> Path:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path} must end in .png, .svg or .pdf.")
    with atomic.new_file(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=dpi)
    return path
