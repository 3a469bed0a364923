"""LaTeX: a plain tabular fit for REVTeX, an AASTeX deluxetable, and a macro for each number."""

from decimal import Decimal

from estlimits._tools.printing import latex_number
from estlimits.reporting.tables.layout import GAP, Head, Piece, pieces
from estlimits.reporting.tables.model import TableModel
from estlimits.reporting.text import as_key, for_latex, latex_warnings

_CONTINUED = r"\addtocounter{table}{-1}"
# Keeps an exponent in a head clear of the rule above it.
_STRUT = r"\rule{0pt}{2.8ex}"
_SPACING = rf"\setlength{{\tabcolsep}}{{{GAP / 2}pt}}"
# A paper may take in several runs' tables, and only the first can have this label.
_COMMON_LABEL = r"\ifdefined\estlabelled\else\gdef\estlabelled{}\label{tab:limits}\fi"


def tabular(model: TableModel, *, common_label: bool = False) -> str:
    """Write a plain table. With `common_label`, it answers to tab:limits too."""
    labels = [_label(model), _COMMON_LABEL] if common_label else [_label(model)]
    lines = _remarks(model)
    for number, piece in enumerate(pieces(model)):
        narrow = piece.fits_one_column
        environment, width = ("table", r"\columnwidth") if narrow else ("table*", r"\textwidth")
        caption = [rf"\caption{{{model.caption.latex}}}", *labels]
        columns = r"@{\extracolsep{\fill}}l" + "c" * len(piece.columns) + "@{}"
        lines += [
            rf"\begin{{{environment}}}",
            *([_CONTINUED, r"\caption{\emph{(Continued.)}}"] if number else caption),
            rf"\smallskip\small{_SPACING}\renewcommand{{\arraystretch}}{{1.2}}",
            rf"\begin{{tabular*}}{{{width}}}{{{columns}}}",
            r"\hline\hline",
            _header(piece, "{}", model) + r" \\",
            r"\hline",
            *(rf"{line} \\" for line in _body(piece, r"$\cdots$")),
            r"\hline\hline",
            r"\end{tabular*}",
            rf"\end{{{environment}}}",
        ]
    return "\n".join([*lines, ""])


def deluxetable(model: TableModel) -> str:
    """Write an AASTeX deluxetable."""
    # Inside a paragraph, a deluxetable would set that paragraph across both columns.
    lines = [*_remarks(model), r"\par"]
    for number, piece in enumerate(pieces(model)):
        environment = "deluxetable" if piece.fits_one_column else "deluxetable*"
        title = r"\emph{(Continued)}" if number else model.subject.title + _label(model)
        head = _header(piece, r"\colhead{{{}}}", model)
        lines += [
            *([_CONTINUED] if number else []),
            rf"\begin{{{environment}}}{{l{'c' * len(piece.columns)}}}",
            rf"\tabletypesize{{\footnotesize}}{_SPACING}",
            rf"\tablecaption{{{title}}}",
            rf"\tablehead{{{head}}}",
            r"\startdata",
            " \\\\\n".join(_body(piece, r"\nodata")),
            r"\enddata",
            *([] if number else [rf"\tablecomments{{{model.caption.latex}}}"]),
            rf"\end{{{environment}}}",
        ]
    return "\n".join([*lines, ""])


def macros(model: TableModel) -> str:
    """Write a macro for each number and setting, for use in a paper's text."""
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
                values[key] = (
                    model.number(row, column)
                    if column.kind in ("text", "time")
                    else row.cells.get(column.key)
                )
    texts = {key: _macro_text(value) for key, value in values.items()}
    texts |= {
        f"{start}{column.key}::unit": rf"\mbox{{{column.unit_text.latex}}}"
        for column in model.columns
    }
    lines += [rf"\expandafter\def\csname estlimits:{k}\endcsname{{{t}}}" for k, t in texts.items()]
    return "\n".join([*lines, ""])


def _label(model: TableModel) -> str:
    labels = filter(None, (model.latex_label, model.former_label))
    return "".join(rf"\label{{{label}}}" for label in labels)


def _macro_text(value: Decimal | str | None) -> str:
    if isinstance(value, Decimal):
        return rf"\ensuremath{{{latex_number(value)}}}"
    return r"\ldots" if value is None else for_latex(value)


def _remarks(model: TableModel) -> list[str]:
    return latex_warnings([run.label for run in model.runs], [run.warnings for run in model.runs])


def _header(piece: Piece, cell: str, model: TableModel) -> str:
    """The lines of a table's head, without the end of the last. `cell` formats each heading."""
    *upper, lowest = piece.heads
    lines = []
    for level in upper:
        texts = [
            rf"\multicolumn{{{head.count}}}{{c}}{{{head.latex}}}"
            if head.count > 1
            else cell.format(head.latex)
            for head in level
        ]
        lines.append(
            " & ".join([cell.format(_STRUT), *texts]) + r" \\" + "".join(map(_rule, level))
        )
    widened = [
        rf"\makebox[{wide:.0f}pt]{{{head.latex}}}" if wide > natural + 1 else head.latex
        for head, wide, natural in zip(lowest, piece.widths, piece.natural_widths, strict=True)
    ]
    return "\n".join(
        [*lines, " & ".join(map(cell.format, [model.subject.row.capitalize() + _STRUT, *widened]))]
    )


def _rule(head: Head) -> str:
    return rf" \cline{{{head.first + 2}-{head.first + head.count + 1}}}" if head.is_over else ""


def _body(piece: Piece, missing: str) -> list[str]:
    return [
        rf"\multicolumn{{{len(piece.columns) + 1}}}{{@{{}}l}}{{{line.label}}}"
        if line.cells is None
        else " & ".join([line.label, *(line.cells[c.key] or missing for c in piece.columns)])
        for line in piece.lines
    ]
