"""A Markdown table, with its caption below it."""

from estlimits.reporting.tables.model import TableModel
from estlimits.reporting.tables.rows import printed_groups
from estlimits.reporting.text import for_markdown


def markdown(model: TableModel) -> str:
    columns = model.printed_columns
    heads = [model.heading(column, every_unit=True) for column in columns]
    lines = [
        ["Waveform", *(for_markdown(head.typeset) for head in heads)],
        [":--", *["--:"] * len(columns)],
    ]
    for family, rows in printed_groups(model):
        lines += [[f"**{for_markdown(family.typeset)}**", *[""] * len(columns)]] if family else []
        lines += [
            [for_markdown(row.label.typeset), *(model.number(row, c) or "..." for c in columns)]
            for row in rows
        ]
    return (
        "".join(f"| {' | '.join(line)} |\n" for line in lines)
        + f"\n{for_markdown(model.caption.typeset)}\n"
    )
