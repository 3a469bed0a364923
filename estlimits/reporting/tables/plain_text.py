"""Writes tables as Markdown, CSV, ECSV, AAS machine-readable text, or a HEPData submission."""

import io
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from estlimits._tools.errors import InputError
from estlimits._tools.files import write_atomically, writing
from estlimits._tools.printing import one_line, plain_number
from estlimits.reporting.folder import kept_note
from estlimits.reporting.tables.model import Column, Facts, TableModel, printed_groups
from estlimits.reporting.text import csv_text, for_ascii, for_markdown
from estlimits.response.record import FORMAT, RESPONSE_NAME

# HEPData refuses any file that a submission does not name, so these carry their own mark.
_HEPDATA_MARK = "# Written by estlimits\n"
_OUR_STARTS = (_HEPDATA_MARK.encode(), f'{{"format":"{FORMAT}"'.encode())
_HEPDATA_FILE = "limits.yaml"


def comma_separated(model: TableModel) -> str:
    """Write CSV. It has no caption, so each row carries the unit and the settings."""
    limits = [column for column in model.columns if column.kind == "limit"]
    settings: Facts = {"unit": model.unit.plain} if model.unit.plain else {}
    for run in model.runs:
        settings |= {f"{run.prefix}label": run.label.plain} if run.prefix else {}
        settings |= {run.prefix + name: value for name, value in run.settings.items()}
        settings[f"{run.prefix}warnings"] = Decimal(len(run.warnings))
    # These come last, so that every other column keeps its place.
    settings |= {run.prefix + name: x for run in model.runs for name, x in run.caveats.items()}
    names = ["waveform", "family"] if model.subject.has_families else [model.subject.row]
    lines: list[list[Decimal | str]] = [
        [
            *names,
            *(_name_with_unit(column, model) for column in model.columns),
            *(f"{c.key}_status" for c in limits),
            *settings,
        ]
    ]
    for row in model.rows:
        numbers = [row.cells.get(c.key, row.texts.get(c.key, "")) for c in model.columns]
        lines.append(
            [
                *(row.name, row.family)[: len(names)],
                *numbers,
                *(row.statuses.get(c.key, "") for c in limits),
                *(settings | row.settings).values(),
            ]
        )
    return csv_text(lines, plain_number)


def _name_with_unit(column: Column, model: TableModel) -> str:
    unit = column.unit_text.plain
    return column.key if unit in ("", model.unit.plain, "Hz") else f"{column.key} ({unit})"


def ecsv(model: TableModel) -> str:
    """Write astropy's ECSV, with the caption, settings and methods as metadata."""
    table = _astropy_table(model, one_line)
    table.meta = {"title": model.title, "caption": model.caption.plain}
    for run in model.runs:
        table.meta |= {
            run.prefix + name: value if isinstance(value, str) else float(value)
            for name, value in (run.settings | run.caveats).items()
        }
        table.meta |= {f"{run.prefix}methods": run.methods} if run.methods else {}
        table.meta[f"{run.prefix}warnings"] = run.warnings
    return _written(table, "ascii.ecsv")


def mrt(model: TableModel) -> str:
    """Write the AAS journals' machine-readable table."""
    table = _astropy_table(model, for_ascii)
    for column in (column for column in model.columns if column.kind != "text"):
        cells = [row.cells[column.key] for row in model.rows if column.key in row.cells]
        digits = max((len(cell.as_tuple().digits) for cell in cells), default=1)
        table[column.key].format = f".{max(digits - 1, 1)}e"
        if column.unit is not None and any(power % 1 for power in column.unit.powers):
            # The format's units have whole powers only, so Hz^-1/2 goes in the explanation.
            table[column.key].unit = None
            table[column.key].description += f", in {column.unit_text.plain}"
    lines = _written(table, "ascii.mrt").splitlines()
    lines[0] = f"Title: {for_ascii(model.title)}"
    lines[2] = _hanging(f"Table: {model.caption.plain}")
    if notes := [_hanging(note) for note in _notes(model)]:
        lines[lines.index("Notes:")] = "\n".join(["Notes:", *notes])
    return "\n".join([*lines, ""])


def _hanging(text: str) -> str:
    return textwrap.fill(for_ascii(text), 79, subsequent_indent=" " * 7, break_on_hyphens=False)


def _notes(model: TableModel) -> Iterator[str]:
    """Each run's methods and warnings, for a format that goes without its paper."""
    for run in model.runs:
        whose = f" ({run.label.plain})" if run.prefix else ""
        yield from [f"Methods{whose}: {run.methods}"] if run.methods else ()
        yield from (f"Warning{whose}: {warning}" for warning in run.warnings)


def _astropy_table(model: TableModel, as_text: Callable[[str], str]) -> Any:
    """The model as an astropy table, with a status column beside each limit."""
    from astropy.table import Column as TextColumn
    from astropy.table import MaskedColumn, Table

    # A name never comes first: a row that began with a user's # would be read as a comment.
    table = Table()
    if model.subject.has_families:
        table["family"] = TextColumn(
            [row.family for row in model.rows], description="Waveform family"
        )
    else:
        table["row"] = TextColumn(range(1, len(model.rows) + 1), description="Row number")
    table[model.subject.row] = TextColumn(
        [as_text(row.name) for row in model.rows],
        description=f"{model.subject.row.capitalize()} name",
    )
    for key in dict.fromkeys(
        key for row in model.rows for key in row.settings if key.endswith("emission")
    ):
        cells = [row.settings.get(key, "none") for row in model.rows]
        table[key] = TextColumn(cells, description="Emission pattern")
    for column in model.columns:
        run = f" ({model.runs[column.run].label.plain})" if len(model.runs) > 1 else ""
        if column.kind == "text":
            cells = [as_text(row.texts.get(column.key, "none")) for row in model.rows]
            table[column.key] = TextColumn(cells, description=column.description)
            continue
        values = np.array([float(row.cells.get(column.key, 1)) for row in model.rows])
        mask = [column.key not in row.cells for row in model.rows]
        table[column.key] = MaskedColumn(
            values, mask=mask, unit=column.unit, description=as_text(column.description + run)
        )
        if column.kind == "limit":
            statuses = [row.statuses.get(column.key, "not-in-run") for row in model.rows]
            table[f"{column.key}_status"] = TextColumn(
                statuses, description="ok, or why there is no limit"
            )
    return table


def _written(table: Any, format: str) -> str:
    output = io.StringIO()
    table.write(output, format=format)
    return output.getvalue().replace("\r\n", "\n")


def markdown(model: TableModel) -> str:
    columns = model.printed_columns
    heads = [model.heading(column, every_unit=True) for column in columns]
    lines = [
        [model.subject.row.capitalize(), *(for_markdown(head.typeset) for head in heads)],
        [":--", *["--:"] * len(columns)],
    ]
    for family, rows in printed_groups(model):
        lines += [[f"**{for_markdown(family.typeset)}**", *[""] * len(columns)]] if family else []
        lines += [
            [
                for_markdown(row.label.typeset),
                *(for_markdown(model.number(row, c) or "...") for c in columns),
            ]
            for row in rows
        ]
    return (
        "".join(f"| {' | '.join(line)} |\n" for line in lines)
        + f"\n{for_markdown(model.caption.typeset)}\n"
    )


def write_hepdata(model: TableModel, folder: Path, responses: Sequence[str | None] = ()) -> None:
    """Write a HEPData submission into a folder, replacing only files that estlimits wrote.

    Each run's response, as JSON, goes with it.
    """
    texts = {
        run.prefix + RESPONSE_NAME: text
        for run, text in zip(model.runs, responses, strict=False)
        if text
    }
    for name in list(texts):
        if _is_users_file(folder / name):
            del texts[name]
            warnings.warn(kept_note(folder / name), stacklevel=3)
    about = "The search's response, from which `estlimits recast` gives a limit for any population"
    resources = [{"location": name, "description": about} for name in texts]
    comment: dict[str, Any] = {"comment": "\n\n".join([model.title, *_notes(model)])}
    comment |= {"additional_resources": resources} if resources else {}
    description = {
        "name": model.subject.name,
        "description": model.caption.plain,
        "keywords": [{"name": "phrases", "values": ["Gravitational waves", "Upper limit"]}],
        "data_file": _HEPDATA_FILE,
    }
    documents: dict[str, list[Any]] = {
        _HEPDATA_FILE: [_hepdata_table(model)],
        "submission.yaml": [comment, description],
    }
    texts |= {
        name: _HEPDATA_MARK + yaml.safe_dump_all(x, sort_keys=False)
        for name, x in documents.items()
    }
    with writing(folder):
        for name in texts:
            path = folder / name
            if _is_users_file(path):
                raise InputError(
                    f"{path}: estlimits did not write this file, and will not replace it"
                )
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            write_atomically(folder / name, text.encode())


def _is_users_file(path: Path) -> bool:
    with writing(path):
        return path.exists() and not path.read_bytes().startswith(_OUR_STARTS)


def _hepdata_table(model: TableModel) -> dict[str, Any]:
    beside_limits = {f"{column.key}_error" for column in model.columns}
    labels = {model.subject.row.capitalize(): [_not_a_range(row.name) for row in model.rows]}
    if model.subject.has_families:
        labels["Family"] = [row.family for row in model.rows]
        labels["Parameters"] = [_not_a_range(row.label.plain) for row in model.rows]
    for column in (column for column in model.columns if column.kind == "text"):
        labels[column.description] = [
            _not_a_range(row.texts.get(column.key, "-")) for row in model.rows
        ]
    return {
        "independent_variables": [
            {"header": {"name": name}, "values": [{"value": v} for v in values]}
            for name, values in labels.items()
        ],
        "dependent_variables": [
            _hepdata_variable(model, column)
            for column in model.columns
            if column.key not in beside_limits and column.kind != "text"
        ],
    }


def _hepdata_variable(model: TableModel, column: Column) -> dict[str, Any]:
    run, values = model.runs[column.run], []
    for row in model.rows:
        value: dict[str, Any] = {
            "value": float(row.cells[column.key]) if column.key in row.cells else "-"
        }
        if error := row.cells.get(f"{column.key}_error"):
            value["errors"] = [{"symerror": float(error), "label": "solver and injections"}]
        values.append(value)
    settings = ({"run": run.label.plain} if run.prefix else {}) | run.settings | run.caveats
    return {
        "header": {"name": column.description}
        | ({"units": column.unit_text.plain} if column.unit_text.plain else {}),
        "qualifiers": [
            {"name": name, "value": v if isinstance(v, str) else plain_number(v)}
            for name, v in settings.items()
        ],
        "values": values,
    }


def _not_a_range(text: str) -> str:
    """Put a word before text such as 100-200, which HEPData would refuse as a range."""
    return f"waveform {text}" if re.fullmatch(r"[-+\d.eE\s]*\d\s*-[-+\d.eE\s]+", text) else text
