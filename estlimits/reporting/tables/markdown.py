"""A Markdown table, with its caption below it."""

from estlimits._tools.rounding import plain_number
from estlimits.reporting.tables.model import TableModel
from estlimits.reporting.text import for_markdown


def markdown(model: TableModel) -> str:
    columns = model.printed_columns
    lines = [
        ["Waveform", *(for_markdown(model.heading(column).plain) for column in columns)],
        [":--", *["--:"] * len(columns)],
    ]
    for family, rows in model.families:
        lines += [[f"**{for_markdown(family)}**", *[""] * len(columns)]] if family else []
        lines += [
            [
                for_markdown(row.label.plain),
                *(plain_number(row.cells[c.key]) if c.key in row.cells else "..." for c in columns),
            ]
            for row in rows
        ]
    return (
        "".join(f"| {' | '.join(line)} |\n" for line in lines)
        + f"\n{for_markdown(model.caption.plain)}\n"
    )
