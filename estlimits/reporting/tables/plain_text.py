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
from estlimits.reporting.tables.model import (
    Column,
    Facts,
    Row,
    TableModel,
    numbers_in,
    printed_groups,
)
from estlimits.reporting.text import csv_text, for_ascii, for_markdown
from estlimits.response.record import FORMAT, RESPONSE_NAME

# HEPData refuses any file that a submission does not name, so these carry their own mark.
_HEPDATA_MARK = "# Written by estlimits\n"
_OUR_STARTS = (_HEPDATA_MARK.encode(), f'{{"format":"{FORMAT}"'.encode())
_HEPDATA_FILE = "limits.yaml"


def comma_separated(model: TableModel) -> str:
    """Write CSV. It has no caption, so each row carries the unit and the settings."""
    limits = [column for column in model.columns if column.kind == "limit"]
    settings = _csv_settings(model)
    has_families = model.subject.has_families
    header: list[Decimal | str] = [model.subject.row]
    if has_families:
        header.append("family")
    first = [column for column in model.columns if not column.last_in_csv]
    last = [column for column in model.columns if column.last_in_csv]
    header += [_name_with_unit(column, model) for column in first]
    header += [f"{column.key}_status" for column in limits]
    header += list(settings)
    header += [_name_with_unit(column, model) for column in last]
    lines = [header]
    for row in model.rows:
        line: list[Decimal | str] = [row.name]
        if has_families:
            line.append(row.family)
        line += [_csv_cell(row, column) for column in first]
        line += [row.statuses.get(column.key, "") for column in limits]
        line += (settings | row.settings).values()
        line += [_csv_cell(row, column) for column in last]
        lines.append(line)
    return csv_text(lines, plain_number)


def _csv_cell(row: Row, column: Column) -> Decimal | str:
    return row.cells.get(column.key, row.texts.get(column.key, ""))


def _csv_settings(model: TableModel) -> Facts:
    """Gather the values that every row of a CSV file repeats, by the names of their columns."""
    settings: Facts = {}
    if model.unit.plain:
        settings["unit"] = model.unit.plain
    for run in model.runs:
        if run.prefix:
            settings[f"{run.prefix}label"] = run.label.plain
        for name, value in run.settings.items():
            settings[run.prefix + name] = value
        settings[f"{run.prefix}warnings"] = Decimal(len(run.warnings))
    # These come last, so that every other column keeps its place.
    for run in model.runs:
        for name, value in run.caveats.items():
            settings[run.prefix + name] = value
    return settings


def _name_with_unit(column: Column, model: TableModel) -> str:
    """Head a CSV column by its key, with its unit unless that goes without saying."""
    unit = column.unit_text.plain
    if unit in ("", model.unit.plain, "Hz"):
        return column.key
    return f"{column.key} ({unit})"


def ecsv(model: TableModel) -> str:
    """Write astropy's ECSV, with the caption, settings and methods as metadata."""
    table = _astropy_table(model, one_line)
    table.meta = {"title": model.title, "caption": model.caption.plain}
    for run in model.runs:
        for name, value in (run.settings | run.caveats).items():
            table.meta[run.prefix + name] = value if isinstance(value, str) else float(value)
        if run.methods:
            table.meta[f"{run.prefix}methods"] = run.methods
        table.meta[f"{run.prefix}warnings"] = run.warnings
    return _written(table, "ascii.ecsv")


def mrt(model: TableModel) -> str:
    """Write the AAS journals' machine-readable table."""
    table = _astropy_table(model, for_ascii)
    for column in model.columns:
        if column.kind == "text":
            continue
        cells = numbers_in(model.rows, [column])
        digits = max((len(cell.as_tuple().digits) for cell in cells), default=1)
        table[column.key].format = f".{max(digits - 1, 1)}e"
        if column.unit is not None and any(power % 1 for power in column.unit.powers):
            # The format's units have whole powers only, so Hz^-1/2 goes in the explanation.
            table[column.key].unit = None
            table[column.key].description += f", in {column.unit_text.plain}"
    lines = _written(table, "ascii.mrt").splitlines()
    lines[0] = f"Title: {for_ascii(model.title)}"
    lines[2] = _hanging(f"Table: {model.caption.plain}")
    notes = [_hanging(note) for note in _notes(model)]
    if notes:
        lines[lines.index("Notes:")] = "\n".join(["Notes:", *notes])
    return "\n".join([*lines, ""])


def _hanging(text: str) -> str:
    """Wrap text as ASCII, with every line but the first indented."""
    return textwrap.fill(for_ascii(text), 79, subsequent_indent=" " * 7, break_on_hyphens=False)


def _notes(model: TableModel) -> Iterator[str]:
    """Give each run's methods and warnings, for a format that goes without its paper."""
    for run in model.runs:
        whose = f" ({run.label.plain})" if run.prefix else ""
        if run.methods:
            yield f"Methods{whose}: {run.methods}"
        for warning in run.warnings:
            yield f"Warning{whose}: {warning}"


def _astropy_table(model: TableModel, as_text: Callable[[str], str]) -> Any:
    """Turn the model into an astropy table, with a status column beside each limit."""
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
    row_settings = dict.fromkeys(key for row in model.rows for key in row.settings)
    emission_keys = [key for key in row_settings if key.endswith("emission")]
    for key in emission_keys:
        cells = [row.settings.get(key, "none") for row in model.rows]
        table[key] = TextColumn(cells, description="Emission pattern")
    for column in model.columns:
        whose = f" ({model.runs[column.run].label.plain})" if len(model.runs) > 1 else ""
        if column.kind == "text":
            cells = [as_text(row.texts.get(column.key, "none")) for row in model.rows]
            table[column.key] = TextColumn(cells, description=column.description)
            continue
        values = np.array([float(row.cells.get(column.key, 1)) for row in model.rows])
        mask = [column.key not in row.cells for row in model.rows]
        table[column.key] = MaskedColumn(
            values, mask=mask, unit=column.unit, description=as_text(column.description + whose)
        )
        if column.kind == "limit":
            statuses = [row.statuses.get(column.key, "not-in-run") for row in model.rows]
            table[f"{column.key}_status"] = TextColumn(
                statuses, description="ok, or why there is no limit"
            )
    return table


def _written(table: Any, format: str) -> str:
    """Write an astropy table as text, with the same line ends on every system."""
    output = io.StringIO()
    table.write(output, format=format)
    return output.getvalue().replace("\r\n", "\n")


def markdown(model: TableModel) -> str:
    """Write a Markdown table, with its caption below it."""
    columns = model.printed_columns
    heads = [model.heading(column, every_unit=True) for column in columns]
    lines = [
        [model.subject.row.capitalize(), *(for_markdown(head.typeset) for head in heads)],
        [":--"] + ["--:"] * len(columns),
    ]
    for family, rows in printed_groups(model):
        if family:
            lines.append([f"**{for_markdown(family.typeset)}**"] + [""] * len(columns))
        for row in rows:
            cells = [model.number(row, column) or "..." for column in columns]
            lines.append([for_markdown(text) for text in (row.label.typeset, *cells)])
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return f"{body}\n{for_markdown(model.caption.typeset)}\n"


def write_hepdata(model: TableModel, folder: Path, responses: Sequence[str | None] = ()) -> None:
    """Write a HEPData submission into a folder, replacing only files that estlimits wrote.

    Each run's response, as JSON, goes with it.
    """
    texts = {}
    for run, response in zip(model.runs, responses, strict=False):
        if not response:
            continue
        name = run.prefix + RESPONSE_NAME
        if _is_users_file(folder / name):
            warnings.warn(kept_note(folder / name), stacklevel=4)
        else:
            texts[name] = response
    about = "The search's response, from which `estlimits recast` gives a limit for any population"
    resources = [{"location": name, "description": about} for name in texts]
    comment: dict[str, Any] = {"comment": "\n\n".join([model.title, *_notes(model)])}
    if resources:
        comment["additional_resources"] = resources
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
    for name, contents in documents.items():
        texts[name] = _HEPDATA_MARK + yaml.safe_dump_all(contents, sort_keys=False)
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
    """Tell whether a file is there that does not start as those of estlimits do."""
    with writing(path):
        return path.exists() and not path.read_bytes().startswith(_OUR_STARTS)


def _hepdata_table(model: TableModel) -> dict[str, Any]:
    """Lay a table out as HEPData does: texts are independent variables, and numbers dependent."""
    labels = {model.subject.row.capitalize(): [_not_a_range(row.name) for row in model.rows]}
    if model.subject.has_families:
        labels["Family"] = [row.family for row in model.rows]
        labels["Parameters"] = [_not_a_range(row.label.plain) for row in model.rows]
    # An error goes with its limit, and is no variable of its own.
    error_keys = {f"{column.key}_error" for column in model.columns}
    dependent = []
    for column in model.columns:
        if column.kind == "text":
            texts = [row.texts.get(column.key, "-") for row in model.rows]
            labels[column.description] = [_not_a_range(text) for text in texts]
        elif column.key not in error_keys:
            dependent.append(_hepdata_variable(model, column))
    independent = []
    for name, texts in labels.items():
        values = [{"value": text} for text in texts]
        independent.append({"header": {"name": name}, "values": values})
    return {"independent_variables": independent, "dependent_variables": dependent}


def _hepdata_variable(model: TableModel, column: Column) -> dict[str, Any]:
    """Lay out a column of numbers for HEPData, with its errors and its run's settings."""
    header = {"name": column.description}
    if column.unit_text.plain:
        header["units"] = column.unit_text.plain

    run = model.runs[column.run]
    qualifiers = []
    if run.prefix:
        qualifiers.append({"name": "run", "value": run.label.plain})
    for name, setting in (run.settings | run.caveats).items():
        text = setting if isinstance(setting, str) else plain_number(setting)
        qualifiers.append({"name": name, "value": text})

    values = []
    for row in model.rows:
        number = row.cells.get(column.key)
        value: dict[str, Any] = {"value": "-" if number is None else float(number)}
        error = row.cells.get(f"{column.key}_error")
        if error:
            value["errors"] = [{"symerror": float(error), "label": model.subject.error_source}]
        values.append(value)
    return {"header": header, "qualifiers": qualifiers, "values": values}


def _not_a_range(text: str) -> str:
    """Put a word before text such as 100-200, which HEPData would refuse as a range."""
    if re.fullmatch(r"[-+\d.eE\s]*\d\s*-[-+\d.eE\s]+", text):
        return f"waveform {text}"
    return text
