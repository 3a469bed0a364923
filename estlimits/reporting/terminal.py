"""Results as they are printed: first their context, then the doubts, and last the answer."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from estlimits._tools.printing import one_line
from estlimits.config import to_toml
from estlimits.doubt_codes import CODES
from estlimits.doubts import accepted_codes, has_closed_box
from estlimits.readers.inspection import Part
from estlimits.reporting.detail_tables import DetailTable
from estlimits.reporting.kinds import presentation_of
from estlimits.reporting.kinds.base import Answer
from estlimits.response.record import Response

_WIDTH = 100
_HEADING = "bold"
_ALARM = "bold red"
_WARNING = "bold yellow"
_NOTE = "bold cyan"
_INDENT = "  "
_IN_ASCII = str.maketrans(
    dict(zip("−–—×·’“”¹²³⁻", '---x*\'""123-', strict=True))
    | {"≤": "<=", "≥": ">=", "±": "+-", "☉": "sun", "…": "..."}
)


class Screen:
    """Writes wrapped text and tables to a terminal, or plain lines to a pipe.

    No text is read as markup, and characters that do not print become spaces.
    """

    def __init__(self, stream: TextIO) -> None:
        self.is_terminal = stream.isatty()
        self._stream = stream
        self._console = Console(file=stream, force_terminal=self.is_terminal)
        self._width = self._console.width

    def gap(self) -> None:
        self._write(Text())

    def item(self, text: str, style: str = "", *, label: str = "", indent: int = 0) -> None:
        """Write one statement.

        In a pipe it stays on one line, for grep. A label takes the style for itself.
        """
        if label:
            line = Text.assemble((label, style), self._shown(text))
        else:
            line = Text.assemble((self._shown(text), style))
        if self.is_terminal:
            hang = 2 if label or indent else 0
            self._wrap(line, indent=indent, hang=hang, width=self._width)
        else:
            self._write(Text(" " * indent) + line)

    def paragraph(self, text: str) -> None:
        """Write indented text, which is wrapped even in a pipe."""
        width = self._width if self.is_terminal else _WIDTH
        self._wrap(Text(self._shown(text)), indent=len(_INDENT), hang=0, width=width)

    def code(self, lines: Sequence[str]) -> None:
        """Write lines without wrapping them, so that they can be pasted."""
        for line in lines:
            self._write(Text(_INDENT + self._shown(line)))

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> None:
        """Write a table.

        The first `keys` columns name a row. A table too wide for the terminal goes on below.
        """
        lines = [[self._shown(cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
        blocks = list(self._blocks(widths, keys))
        if not all(self._fits(widths, block) for block in blocks):
            self._list(header, rows, keys)
            return
        for block in blocks:
            if block is not blocks[0]:
                self.gap()
            self._row(lines[0], widths, block, keys)
            self._row(["-" * width for width in widths], widths, block, keys, style="dim")
            for line in lines[1:]:
                self._row(line, widths, block, keys)

    def _row(
        self, cells: list[str], widths: list[int], block: list[int], keys: int, style: str = ""
    ) -> None:
        """Write a row's cells in one block of columns: names to the left, numbers to the right."""
        padded = []
        for column in block:
            cell = cells[column]
            padding = " " * (widths[column] - cell_len(cell))
            padded.append(cell + padding if column < keys else padding + cell)
        self._write(Text((_INDENT + "  ".join(padded)).rstrip(), style))

    def _blocks(self, widths: list[int], keys: int) -> Iterator[list[int]]:
        """Split the columns into blocks that fit the terminal, each with the `keys` columns."""
        block = list(range(keys))
        for column in range(keys, len(widths)):
            if len(block) > keys and not self._fits(widths, [*block, column]):
                yield block
                block = list(range(keys))
            block.append(column)
        yield block

    def _fits(self, widths: list[int], block: list[int]) -> bool:
        """Tell whether these columns fit across the screen. A pipe takes any width."""
        return not self.is_terminal or sum(widths[column] + 2 for column in block) <= self._width

    def _list(self, header: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> None:
        """Write each row as a list, where even one column at a time would not fit."""
        for row in rows:
            self.item(", ".join(cell.strip() for cell in row[:keys]), indent=2)
            for name, cell in zip(header[keys:], row[keys:], strict=True):
                self.item(f"{name}: {cell}", indent=4)

    def _wrap(self, text: Text, *, indent: int, hang: int, width: int) -> None:
        """Write wrapped text, with the lines after the first indented by `hang` more."""
        room = max(min(width, _WIDTH) - indent - hang, 10)
        for number, line in enumerate(text.wrap(self._console, room, overflow="fold")):
            line.rstrip()
            margin = indent if number == 0 else indent + hang
            self._write(Text(" " * margin) + line)

    def _shown(self, text: str) -> str:
        """Spell text as the stream's encoding will print it, so that its width is known."""
        text = one_line(text)
        encoding = self._console.encoding
        if not encoding.startswith("utf"):
            text = text.translate(_IN_ASCII)
        return text.encode(encoding, "backslashreplace").decode(encoding)

    def _write(self, line: Text) -> None:
        # Flushed at once, or the two streams would reach a shared pipe out of order.
        if self.is_terminal:
            self._console.print(line, soft_wrap=True)
        else:
            print(line.plain, file=self._stream, flush=True)


def show_context(screen: Screen, result: Any, details: bool) -> None:
    """Print what was read and assumed. `details` adds the tables behind the result."""
    context = presentation_of(result).context(details)
    if context.title:
        screen.item(context.title, _HEADING)
        screen.gap()
    screen.item(context.heading, _HEADING)
    for line in context.lines:
        screen.item(line, indent=2)
    _show_tables(screen, context.tables)
    if context.assumptions:
        screen.gap()
        screen.item("What the limits assume", _HEADING)
        screen.paragraph(context.assumptions)


def _show_tables(screen: Screen, tables: Sequence[DetailTable]) -> None:
    """Print each table that has rows, under its title."""
    for table in tables:
        if table.rows:
            screen.gap()
            screen.item(table.title, _HEADING)
            _show_rows_and_note(screen, table)


def _show_rows_and_note(screen: Screen, table: DetailTable) -> None:
    screen.table(table.header, table.rows, table.text_columns)
    if table.note:
        screen.paragraph(table.note)


def show_doubts(screen: Screen, result: Any, details: bool = False, whose: str = "") -> None:
    """Print the warnings.

    In a pipe, each is one line that ends in its code. `details` adds what to do.
    """
    accepted = accepted_codes(result)
    start = f"{whose}: " if whose else ""
    for doubt in presentation_of(result).doubts():
        if screen.is_terminal:
            screen.gap()
        text = f"{start}{doubt.message} [{doubt.code}]"
        if doubt.code in accepted:
            screen.item(text, "dim", label="accepted: ")
        else:
            screen.item(text, _WARNING, label="warning: ")
        if details and doubt.code in CODES:
            screen.item(CODES[doubt.code].remedy, _NOTE, label="what to do: ", indent=2)


def show_notes(screen: Screen, notes: Sequence[str]) -> None:
    """Print what the user should know of the outputs. These are no doubts on the result."""
    for note in notes:
        if screen.is_terminal:
            screen.gap()
        screen.item(note, _NOTE, label="note: ")


def show_answer(screen: Screen, result: Any) -> None:
    """Print what a result comes to, such as its limits or its findings."""
    answer = presentation_of(result).answer()
    screen.gap()
    if answer.advice:
        screen.item(answer.advice, _NOTE, label="note: ")
        screen.gap()
    _show_heading(screen, answer, result)
    for finding in answer.findings:
        screen.item(finding, label="- ", indent=2)
    if answer.table is not None:
        _show_rows_and_note(screen, answer.table)
    _show_tables(screen, answer.more_tables)
    if answer.config:
        screen.gap()
        screen.item("For your config", _HEADING)
        screen.code(answer.config)
    if answer.conclusion:
        screen.gap()
        screen.item(answer.conclusion, _HEADING)
    for alarm in answer.alarms:
        screen.gap()
        screen.item(alarm, _ALARM)


def _show_heading(screen: Screen, answer: Answer, result: Any) -> None:
    """Print the answer's heading. It counts the doubts, for a reader who has only stdout."""
    marks = []
    if result.simulated:
        marks.append("simulated input")
    if has_closed_box(result.doubts):
        marks.append("closed box")
    heading = answer.heading
    if marks:
        heading += f" ({', '.join(marks)})"
    screen.item(heading, _HEADING)
    for line in (answer.verdict, answer.about):
        if line:
            screen.item(line, indent=2)
    accepted = accepted_codes(result)
    count = sum(doubt.code not in accepted for doubt in presentation_of(result).doubts())
    if count:
        warnings = f"{count} warnings" if count > 1 else "warning"
        screen.item(f"Read the {warnings} before you quote this.", "yellow", indent=2)
    screen.gap()


def inspection_text(path: Path, format: str, parts: list[Part]) -> str:
    """Say what a file holds, as `estlimits inspect` prints it.

    All but the config lines are TOML comments, so that the whole can go into a config.
    """
    lines = [f"# {path}: {format}"]
    described: list[tuple[str, str]] = []
    for part in parts:
        if part.columns != described:
            described = part.columns
            width = max(len(name) for name, _ in described)
            lines += ["#", f"# columns ({part.role}):"]
            for name, contents in described:
                lines += textwrap.wrap(
                    f"{name:{width}}  {contents}",
                    _WIDTH,
                    initial_indent="#   ",
                    subsequent_indent="#     ",
                )
        facts = "; ".join([f"{part.rows:,} rows", *part.facts])
        lines += ["", f"# as {part.role}: {facts}", *part.config]
    if any(part.role == "background" and part.config for part in parts):
        lines += ["", "[limit]", 'prior = "rank"  # exact, even at the top of the background']
    return "\n".join(map(one_line, lines))


def response_text(path: Path, response: Response) -> str:
    """Say what a response holds, as `estlimits inspect` prints it, with a population to recast."""
    comments = [f"{path}: response", *str(response).splitlines()]
    lines = [f"# {one_line(comment)}" for comment in comments]
    lines += ["", "# Save this as FILE, and run: estlimits recast RESPONSE FILE", "[[population]]"]
    population = {"name": "my sources", "waveform": response.waveforms[0].name}
    lines += map(one_line, to_toml(population).splitlines())
    return "\n".join(lines)
