"""LaTeX: a plain tabular fit for REVTeX, an AASTeX deluxetable, and a macro for each number."""

from decimal import Decimal
from itertools import groupby

from estlimits._tools.rounding import latex_number
from estlimits.reporting.tables.model import TableModel
from estlimits.reporting.tables.pages import fits_one_column, pieces
from estlimits.reporting.text import as_key, for_ascii, for_latex

_CONTINUED = r"\addtocounter{table}{-1}"


def tabular(model: TableModel) -> str:
    lines = _remarks(model)
    for number, piece in enumerate(pieces(model)):
        environment = "table" if fits_one_column(piece) else "table*"
        caption = [rf"\caption{{{model.caption.latex}}}", _label(model)]
        lines += [
            rf"\begin{{{environment}}}",
            *([_CONTINUED, r"\caption{Continued.}"] if number else caption),
            r"\centering",
            r"\setlength{\tabcolsep}{5pt}",  # REVTeX's 2pt runs numbers together
            rf"\begin{{tabular}}{{l{'r' * len(piece.columns)}}}",
            r"\hline\hline",
            *(rf"{line} \\" for line in _header(piece, "{}")),
            r"\hline",
            *(rf"{line} \\" for line in _body(piece, r"$\cdots$")),
            r"\hline\hline",
            r"\end{tabular}",
            rf"\end{{{environment}}}",
        ]
    return "\n".join([*lines, ""])


def deluxetable(model: TableModel) -> str:
    lines = _remarks(model)
    for number, piece in enumerate(pieces(model)):
        environment = "deluxetable" if fits_one_column(piece) else "deluxetable*"
        title = "Continued" if number else model.subject.title + _label(model)
        lines += [
            *([_CONTINUED] if number else []),
            rf"\begin{{{environment}}}{{l{'r' * len(piece.columns)}}}",
            rf"\tablecaption{{{title}}}",
            "\\tablehead{" + " \\\\\n".join(_header(piece, r"\colhead{{{}}}")) + "}",
            r"\startdata",
            " \\\\\n".join(_body(piece, r"\nodata")),
            r"\enddata",
            *([] if number else [rf"\tablecomments{{{model.caption.latex}}}"]),
            rf"\end{{{environment}}}",
        ]
    return "\n".join([*lines, ""])


def macros(model: TableModel) -> str:
    start = model.subject.key
    lines = [
        r"% \estlimit{waveform}{column} and \estsetting{name} give the numbers of the table.",
        r"% \estunit{column} gives a column's unit, with any factor such as 1e-22.",
        *_remarks(model),
        r"\providecommand{\estvalue}[1]{\ifcsname estlimits:#1\endcsname\csname "
        r"estlimits:#1\endcsname",
        r"  \else\errmessage{estlimits has no value \detokenize{#1}}\fi}",
        r"\providecommand{\estlimit}[2]{\estvalue{#1:#2}}",
        r"\providecommand{\estsetting}[1]{\estvalue{#1}}",
        r"\providecommand{\estunit}[1]{\estvalue{#1::unit}}",
    ]
    values: dict[str, Decimal | str | None] = {
        start + run.prefix + name: value
        for run in model.runs
        for name, value in run.settings.items()
    }
    for row in model.rows:
        for column in model.columns:
            if values.get(key := f"{as_key(row.name)}:{start}{column.key}") is None:
                values[key] = row.cells.get(column.key)
    texts = {key: _macro_text(value) for key, value in values.items()}
    texts |= {
        f"{start}{column.key}::unit": rf"\mbox{{{column.unit_text.latex}}}"
        for column in model.columns
    }
    lines += [rf"\expandafter\def\csname estlimits:{k}\endcsname{{{t}}}" for k, t in texts.items()]
    return "\n".join([*lines, ""])


def _label(model: TableModel) -> str:
    return rf"\label{{tab:{model.subject.key}limits}}"


def _macro_text(value: Decimal | str | None) -> str:
    if isinstance(value, Decimal):
        return rf"\ensuremath{{{latex_number(value)}}}"
    return r"\ldots" if value is None else for_latex(value)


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


def _body(model: TableModel, missing: str) -> list[str]:
    columns, lines = model.printed_columns, []
    for family, rows in model.families:
        if family:
            heading = rf"\emph{{{for_latex(family)}}}"
            lines.append(rf"\multicolumn{{{len(columns) + 1}}}{{l}}{{{heading}}}")
        for row in rows:
            cells = [
                f"${latex_number(row.cells[c.key])}$" if c.key in row.cells else missing
                for c in columns
            ]
            lines.append(" & ".join([(r"\quad " if family else "") + row.label.latex, *cells]))
    return lines
