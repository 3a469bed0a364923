"""Turns figures into the contents of PDF, PNG and SVG files."""

import io
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from estlimits._tools.errors import InputError
from estlimits._tools.files import write_atomically, writing
from estlimits.reporting.figures.plot_data import NothingToDraw
from estlimits.reporting.figures.registry import FigureEntry
from estlimits.reporting.figures.style import journal_style

# No file holds a date, so that a rerun gives the same bytes.
_OPTIONS: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "png": {"pil_kwargs": {"compress_level": 3}},
    "svg": {"metadata": {"Date": None}},
}


def run_images(results: object, figures: Mapping[str, FigureEntry]) -> dict[str, dict[str, bytes]]:
    """Draw and render those of the `figures` that a run's folder holds, by their names."""
    images = {}
    for name, entry in figures.items():
        if entry.is_wanted(results):
            with suppress(NothingToDraw):
                images[name] = rendered(entry.draw(results))
    return images


def image_files(images: Mapping[str, Mapping[str, bytes]]) -> dict[str, bytes]:
    """Give rendered figures the names of their files in a run's folder."""
    contents = {}
    for name, by_suffix in images.items():
        for suffix, image in by_suffix.items():
            contents[f"figures/{name}.{suffix}"] = image
    return contents


@journal_style()
def rendered(figure: Figure) -> dict[str, bytes]:
    """Render a figure, and return the contents of its PDF and PNG files by their suffix."""
    # Left to itself, matplotlib would lay the figure out for each file, and draw it twice for each.
    layout = figure.get_layout_engine()
    if layout is not None:
        figure.set_dpi(matplotlib.rcParams["savefig.dpi"])
        layout.execute(figure)
        figure.set_layout_engine(None)
    png = _content(figure, "png")
    return {"pdf": _content(figure, "pdf"), "png": png}


def kind_of_file(path: Path) -> str:
    """Tell a figure's format from its suffix. Others are refused, so no config is overwritten."""
    with writing(path):
        for name in (path, path.resolve()):
            if name.suffix.lower()[1:] not in _OPTIONS:
                raise InputError(f"{name}: a figure's file must end in .pdf, .png or .svg")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file")
    return path.suffix.lower()[1:]


def write_figure(figure: Figure, path: Path) -> None:
    """Write a figure to a file, in the format that the file's suffix names."""
    content = _content(figure, kind_of_file(path))
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)


def _content(figure: Figure, kind: str) -> bytes:
    """Render a figure in one format."""
    content = io.BytesIO()
    figure.savefig(content, format=kind, **_OPTIONS[kind])
    return content.getvalue()
