"""LaTeX: a plain tabular fit for REVTeX, an AASTeX deluxetable, and a macro for each number."""

from decimal import Decimal

from estlimits._tools.printing import latex_number
from estlimits.reporting.tables.layout import GAP, Head, Piece, pieces
from estlimits.reporting.tables.model import TableModel
from estlimits.reporting.text import as_key, for_latex, latex_warnings

_CONTINUED = r"\addtocounter{table}{-1}"
_MOST_WAITING_FLOATS = 12
# Keeps an exponent in a head clear of the rule above it.
_STRUT = r"\rule{0pt}{2.8ex}"
_SPACING = rf"\setlength{{\tabcolsep}}{{{GAP / 2}pt}}"
# A paper may take in several runs' tables, and only the first can have this label.
_COMMON_LABEL = r"\ifdefined\estlabelled\else\gdef\estlabelled{}\label{tab:limits}\fi"


def tabular(model: TableModel, *, common_label: bool = False) -> str:
    """Write a plain table. With `common_label`, it answers to tab:limits too."""
    caption = [rf"\caption{{{model.caption.latex}}}", _label(model)]
    if common_label:
        caption.append(_COMMON_LABEL)
    lines = _remarks(model)
    for number, piece in enumerate(pieces(model)):
        if number > 0:
            caption = [_CONTINUED, r"\caption{\emph{(Continued.)}}"]
        lines += _flush_before(number)
        if piece.fits_one_column:
            environment = "table"
            width = r"\columnwidth"
        else:
            environment = "table*"
            width = r"\textwidth"
        columns = r"@{\extracolsep{\fill}}l" + "c" * len(piece.columns) + "@{}"
        lines += [
            rf"\begin{{{environment}}}",
            *caption,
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
        lines += _flush_before(number)
        if number == 0:
            title = model.subject.title + _label(model)
        else:
            title = r"\emph{(Continued)}"
            lines.append(_CONTINUED)
        head = _header(piece, r"\colhead{{{}}}", model)
        lines += [
            rf"\begin{{{environment}}}{{l{'c' * len(piece.columns)}}}",
            rf"\tabletypesize{{\footnotesize}}{_SPACING}",
            rf"\tablecaption{{{title}}}",
            rf"\tablehead{{{head}}}",
            r"\startdata",
            " \\\\\n".join(_body(piece, r"\nodata")),
            r"\enddata",
        ]
        if number == 0:
            lines.append(rf"\tablecomments{{{model.caption.latex}}}")
        lines.append(rf"\end{{{environment}}}")
    return "\n".join([*lines, ""])


def _flush_before(number: int) -> list[str]:
    """Put out the waiting floats now and then, as LaTeX can hold only so many."""
    if number and number % _MOST_WAITING_FLOATS == 0:
        return [r"\clearpage"]
    return []


def macros(model: TableModel) -> str:
    """Write a macro for each number and setting, for use in a paper's text."""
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
    texts = {key: _macro_text(value) for key, value in _macro_values(model).items()}
    for column in model.columns:
        texts[f"{model.subject.key}{column.key}::unit"] = rf"\mbox{{{column.unit_text.latex}}}"
    for key, text in texts.items():
        lines.append(rf"\expandafter\def\csname estlimits:{key}\endcsname{{{text}}}")
    return "\n".join([*lines, ""])


def _macro_values(model: TableModel) -> dict[str, Decimal | str | None]:
    """Gather each setting and cell under its macro's key. Of rows of one name, the first wins."""
    subject = model.subject.key
    values: dict[str, Decimal | str | None] = {}
    for run in model.runs:
        for name, value in (run.settings | run.findings).items():
            values[subject + run.prefix + name] = value
    for row in model.rows:
        for column in model.columns:
            key = f"{as_key(row.name)}:{subject}{column.key}"
            if values.get(key) is not None:
                continue
            if column.kind in ("text", "time"):
                values[key] = model.number(row, column)
            else:
                values[key] = row.cells.get(column.key)
    return values


def _label(model: TableModel) -> str:
    """Write the table's label, and any that an earlier release gave it."""
    labels = [model.latex_label, model.former_label]
    return "".join(rf"\label{{{label}}}" for label in labels if label)


def _macro_text(value: Decimal | str | None) -> str:
    if isinstance(value, Decimal):
        return rf"\ensuremath{{{latex_number(value)}}}"
    return r"\ldots" if value is None else for_latex(value)


def _remarks(model: TableModel) -> list[str]:
    """Write each run's warnings as comments."""
    return latex_warnings([run.label for run in model.runs], [run.warnings for run in model.runs])


def _header(piece: Piece, cell: str, model: TableModel) -> str:
    """Write a table's head, without the end of its last line. `cell` formats each heading."""
    *upper_levels, lowest_level = piece.heads
    lines = []
    for level in upper_levels:
        texts = [cell.format(_STRUT)]
        for head in level:
            if head.count > 1:
                texts.append(rf"\multicolumn{{{head.count}}}{{c}}{{{head.latex}}}")
            else:
                texts.append(cell.format(head.latex))
        rules = "".join(_rule(head) for head in level if head.is_over)
        lines.append(" & ".join(texts) + r" \\" + rules)

    texts = [model.subject.row.capitalize() + _STRUT]
    for head, width, natural in zip(lowest_level, piece.widths, piece.natural_widths, strict=True):
        if width > natural + 1:
            texts.append(rf"\makebox[{width:.0f}pt]{{{head.latex}}}")
        else:
            texts.append(head.latex)
    lines.append(" & ".join(cell.format(text) for text in texts))
    return "\n".join(lines)


def _rule(head: Head) -> str:
    """Draw the rule under a head. LaTeX counts from 1, and the rows' labels come first."""
    first = head.first + 2
    last = first + head.count - 1
    return rf" \cline{{{first}-{last}}}"


def _body(piece: Piece, missing: str) -> list[str]:
    """Write a table's lines, with `missing` for each empty cell."""
    lines = []
    for line in piece.lines:
        if line.cells is None:
            lines.append(rf"\multicolumn{{{len(piece.columns) + 1}}}{{@{{}}l}}{{{line.label}}}")
        else:
            cells = [line.cells[column.key] or missing for column in piece.columns]
            lines.append(" & ".join([line.label, *cells]))
    return lines
