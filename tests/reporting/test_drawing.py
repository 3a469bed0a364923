import os
import threading
from concurrent.futures import BrokenExecutor

import pytest

from estlimits.parallel.executors import processes
from estlimits.reporting.drawing import FIGURE_NAMES, open_drawers, start_drawing
from estlimits.reporting.figures.files import FIGURES


def saved_figures(folder):
    return {path.name: path.read_bytes() for path in (folder / "figures").iterdir()}


def by_file(drawing):
    return {f"{name}.{kind}": image for name, files in drawing for kind, image in files.items()}


def test_a_run_asks_for_every_figure():
    assert tuple(FIGURES) == FIGURE_NAMES


def test_other_processes_draw_the_same_bytes(by_rate, by_rate_folder, monkeypatch):
    with processes(2) as drawers:
        drawing = start_drawing(by_rate, drawers)
        # Now this process could not stand in for them.
        monkeypatch.setattr("estlimits.reporting.figures.rendered", None)
        assert by_file(drawing) == saved_figures(by_rate_folder)


def test_figures_survive_the_death_of_a_drawer(by_rate, by_rate_folder):
    with processes(1) as drawers:
        death = drawers.submit(os._exit, 1)
        drawn = by_file(start_drawing(by_rate, drawers))
    with pytest.raises(BrokenExecutor):
        death.result()
    assert drawn == saved_figures(by_rate_folder)


def test_a_process_with_threads_is_not_forked():
    is_done = threading.Event()
    threading.Thread(target=is_done.wait, daemon=True).start()
    with open_drawers() as drawers:
        is_done.set()
        assert drawers is None
