"""LaTeX: a plain tabular fit for REVTeX, an AASTeX deluxetable, and a macro for each number."""

from decimal import Decimal
from itertools import groupby

from estlimits.reporting.rounding import latex_number, plain_number
from estlimits.reporting.tables.model import Column, Row, TableModel
from estlimits.reporting.text import as_key, for_ascii, for_latex

# About how many characters fit across one column of a journal, and across its page.
_COLUMN_WIDTH = 56
_PAGE_WIDTH = 112


def tabular(model: TableModel) -> str:
    columns, width = model.printed_columns, _width(model)
    environment = "table" if width <= _COLUMN_WIDTH else "table*"
    lines = [
        *_remarks(model),
        rf"\begin{{{environment}}}",
        rf"\caption{{{model.caption.latex}}}",
        r"\label{tab:limits}",
        r"\centering" + (r"\scriptsize" if width > _PAGE_WIDTH else ""),
        rf"\begin{{tabular}}{{l{'r' * len(columns)}}}",
        r"\hline\hline",
        *(rf"{line} \\" for line in _header(model, "{}")),
        r"\hline",
    ]
    for family, rows in model.families:
        lines += (
            [rf"\multicolumn{{{len(columns) + 1}}}{{l}}{{\emph{{{for_latex(family)}}}}} \\"]
            if family
            else []
        )
        lines += [_row(row, columns, family, r"$\cdots$") + r" \\" for row in rows]
    return "\n".join([*lines, r"\hline\hline", r"\end{tabular}", rf"\end{{{environment}}}", ""])


def deluxetable(model: TableModel) -> str:
    columns, width = model.printed_columns, _width(model)
    environment = "deluxetable" if width <= _COLUMN_WIDTH else "deluxetable*"
    body = []
    for family, rows in model.families:
        body += (
            [rf"\multicolumn{{{len(columns) + 1}}}{{l}}{{\emph{{{for_latex(family)}}}}}"]
            if family
            else []
        )
        body += [_row(row, columns, family, r"\nodata") for row in rows]
    lines = [
        *_remarks(model),
        rf"\begin{{{environment}}}{{l{'r' * len(columns)}}}",
        *([r"\tabletypesize{\scriptsize}"] if width > _PAGE_WIDTH else []),
        r"\tablecaption{Upper limits on the rate density\label{tab:limits}}",
        "\\tablehead{" + " \\\\\n".join(_header(model, r"\colhead{{{}}}")) + "}",
        r"\startdata",
        " \\\\\n".join(body),
        r"\enddata",
        rf"\tablecomments{{{model.caption.latex}}}",
        rf"\end{{{environment}}}",
    ]
    return "\n".join([*lines, ""])


def macros(model: TableModel) -> str:
    lines = [
        r"% \estlimit{waveform}{column} and \estsetting{name} give the numbers of the table.",
        *_remarks(model),
        r"\providecommand{\estvalue}[1]{\ifcsname estlimits:#1\endcsname\csname "
        r"estlimits:#1\endcsname",
        r"  \else\errmessage{estlimits has no value \detokenize{#1}}\fi}",
        r"\providecommand{\estlimit}[2]{\estvalue{#1:#2}}",
        r"\providecommand{\estsetting}[1]{\estvalue{#1}}",
    ]
    values: dict[str, Decimal | str | None] = {
        run.prefix + name: value for run in model.runs for name, value in run.settings.items()
    }
    for row in model.rows:
        for column in model.columns:
            if values.get(key := f"{as_key(row.name)}:{column.key}") is None:
                values[key] = row.cells.get(column.key)
    for key, value in values.items():
        text = (
            for_latex(value)
            if isinstance(value, str)
            else r"\ldots"
            if value is None
            else rf"\ensuremath{{{latex_number(value)}}}"
        )
        lines.append(rf"\expandafter\def\csname estlimits:{key}\endcsname{{{text}}}")
    return "\n".join([*lines, ""])


def _remarks(model: TableModel) -> list[str]:
    return [f"% Warning: {for_ascii(warning)}" for run in model.runs for warning in run.warnings]


def _header(model: TableModel, cell: str) -> list[str]:
    columns, lines = model.printed_columns, []
    if len(model.runs) > 1:
        spans = [
            (model.runs[run].label.latex, len(list(own)))
            for run, own in groupby(columns, lambda c: c.run)
        ]
        lines.append(
            [
                cell.format(""),
                *(rf"\multicolumn{{{count}}}{{c}}{{{label}}}" for label, count in spans),
            ]
        )
    lines.append(
        [cell.format(text) for text in ("Waveform", *(column.heading.latex for column in columns))]
    )
    units = [
        f"({c.unit_text.latex})" if c.unit_text.plain and c.unit_text != model.unit else ""
        for c in columns
    ]
    if any(units):
        lines.append([cell.format(text) for text in ("", *units)])
    return [" & ".join(line) for line in lines]


def _row(row: Row, columns: list[Column], family: str | None, missing: str) -> str:
    cells = [
        f"${latex_number(row.cells[c.key])}$" if c.key in row.cells else missing for c in columns
    ]
    return " & ".join([(r"\quad " if family else "") + row.label.latex, *cells])


def _width(model: TableModel) -> float:
    def of_column(column: Column) -> int:
        numbers = [
            plain_number(row.cells[column.key]) for row in model.rows if column.key in row.cells
        ]
        unit = "" if column.unit_text == model.unit else column.unit_text.plain
        return 1 + max(
            len(column.heading.plain),
            len(unit),
            *(len(text) + 3 * ("e" in text) for text in numbers),
        )

    return (
        3
        + max(len(row.label.plain) for row in model.rows)
        + sum(map(of_column, model.printed_columns))
    )
