"""`estlimits figure`: a figure from saved results."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from estlimits._tools.errors import InputError, require_choice
from estlimits.reporting.figures.registry import ALL_FIGURES, TARGETED_FIGURES


def figure(
    name: Annotated[str, Argument(metavar="NAME", help=f"{', '.join(ALL_FIGURES)} or study.")],
    results: Annotated[
        list[Path],
        Argument(metavar="RESULTS...", help="Runs' output folders, or one study's JSON file."),
    ],
    output: Annotated[Path, Option("--output", metavar="FILE", help="A .pdf, .png or .svg file.")],
    labels: Annotated[
        list[str] | None,
        Option("--label", metavar="TEXT", help="A run's name; give one for each run."),
    ] = None,
    energy: Annotated[
        str | None,
        Option("--energy", metavar="E", help='Rescale to this energy, such as "1e-8 Msun".'),
    ] = None,
    test: Annotated[
        list[str] | None,
        Option("--test", metavar="NAME", help="Show this test, not the primary one. Repeatable."),
    ] = None,
    waveforms: Annotated[
        list[str] | None,
        Option("--waveform", metavar="NAME", help='Show only these, such as "SG*". Repeatable.'),
    ] = None,
    overlay: Annotated[
        list[str] | None,
        Option(
            "--overlay",
            metavar="FILE",
            help="A table of published limits, or lynch2018 for arXiv:1811.01297; or "
            """a file with its keys, as in '{ file = "x.csv", decimal = "," }'. Repeatable.""",
        ),
    ] = None,
    target: Annotated[
        str | None,
        Option("--target", metavar="NAME", help="The target whose efficiency is shown."),
    ] = None,
) -> None:
    """Draw a figure from saved results."""
    from estlimits.doubts import LimitWarning
    from estlimits.reporting.figures import files
    from estlimits.reporting.figures.plot_data import PlotData
    from estlimits.reporting.figures.studies import study_figure
    from estlimits.reporting.terminal import Screen, show_doubts
    from estlimits.results.storage import load, load_study

    require_choice("figure", name, [*ALL_FIGURES, "study"])
    files.kind_of_file(output)
    flags: dict[str, Any] = {
        "labels": labels,
        "energy": energy,
        "test": test,
        "waveforms": waveforms,
        "overlay": overlay,
        "target": target,
    }
    if overlay is not None:
        flags["overlay"] = list(map(_path_or_table, overlay))
    choices = {key: value for key, value in flags.items() if value is not None}
    for key in choices:
        if name == "study" or key not in ALL_FIGURES[name].options:
            raise InputError(f"--{key.removesuffix('s')} does not apply to the figure {name}")
    if name == "study":
        if len(results) > 1:
            raise InputError(f"a figure shows one study, but {len(results)} files were given")
        study = load_study(results[0])
        files.write_figure(study_figure(study), output)
        show_doubts(Screen(sys.stderr), study)
        return
    if name in TARGETED_FIGURES:
        if len(results) > 1:
            raise InputError(f"the figure {name} shows one search, but {len(results)} were given")
        files.write_figure(TARGETED_FIGURES[name].draw(results[0], **choices), output)
        show_doubts(Screen(sys.stderr), load(results[0]))
        return
    with warnings.catch_warnings(record=True, action="always", category=LimitWarning) as raised:
        files.write_figure(ALL_FIGURES[name].draw(results, **choices), output)
    for warning in raised:
        if isinstance(warning.message, LimitWarning):
            Screen(sys.stderr).item(str(warning.message), "bold yellow", label="warning: ")
    data = PlotData.of(results, labels, energy, waveforms)
    for run, label in zip(data.runs, data.labels, strict=True):
        show_doubts(Screen(sys.stderr), run, whose=label if len(results) > 1 else "")


def _path_or_table(overlay: str) -> Any:
    """Read an overlay that is typed as a TOML table. Any other is a path."""
    from estlimits.config.loading import parse_override

    if overlay.lstrip().startswith("{"):
        return parse_override(f"overlay={overlay}")[1]
    return overlay
