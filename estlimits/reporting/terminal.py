"""Results as they are printed: first their context, then the doubts, and last the answer."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from estlimits._tools.printing import one_line, plain_number
from estlimits.doubt_codes import CODES
from estlimits.doubts import Doubt, accepted_codes, has_closed_box
from estlimits.readers.inspection import Part
from estlimits.reporting import answer, detail_tables
from estlimits.reporting.tables.building import build_table
from estlimits.reporting.text import energy_text, percent_text
from estlimits.results.records import Recast, Results, ZeroLagResults, merged_doubts
from estlimits.studies import Study

Outcome = Results | ZeroLagResults | Study | Recast
_WIDTH, _EVENTS_SHOWN = 100, 3
_HEADING, _ALARM, _WARNING, _NOTE = "bold", "bold red", "bold yellow", "bold cyan"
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
        line = Text.assemble((label, style), (self._shown(text), "" if label else style))
        if self.is_terminal:
            self._wrap(line, indent, 2 if label or indent else 0, self._width)
        else:
            self._write(Text(" " * indent) + line)

    def paragraph(self, text: str) -> None:
        width = self._width if self.is_terminal else _WIDTH
        self._wrap(Text(self._shown(text)), len(_INDENT), 0, width)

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
        lines.insert(1, ["-" * width for width in widths])
        for block in blocks:
            if block is not blocks[0]:
                self.gap()
            for number, line in enumerate(lines):
                spaces = [" " * (w - cell_len(c)) for w, c in zip(widths, line, strict=True)]
                cells = (line[j] + spaces[j] if j < keys else spaces[j] + line[j] for j in block)
                style = "dim" if number == 1 else ""
                self._write(Text((_INDENT + "  ".join(cells)).rstrip(), style))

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
        return not self.is_terminal or sum(widths[j] + 2 for j in block) <= self._width

    def _list(self, header: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> None:
        """Write each row as a list, where even one column at a time would not fit."""
        for row in rows:
            self.item(", ".join(cell.strip() for cell in row[:keys]), indent=2)
            for name, cell in zip(header[keys:], row[keys:], strict=True):
                self.item(f"{name}: {cell}", indent=4)

    def _wrap(self, text: Text, indent: int, hang: int, width: int) -> None:
        room = max(min(width, _WIDTH) - indent - hang, 10)
        for number, line in enumerate(text.wrap(self._console, room, overflow="fold")):
            line.rstrip()
            self._write(Text(" " * (indent + hang if number else indent)) + line)

    def _shown(self, text: str) -> str:
        """The text as the stream's encoding will print it, so that its width is known."""
        text, encoding = one_line(text), self._console.encoding
        if not encoding.startswith("utf"):
            text = text.translate(_IN_ASCII)
        return text.encode(encoding, "backslashreplace").decode(encoding)

    def _write(self, line: Text) -> None:
        # Flushed at once, or the two streams would reach a shared pipe out of order.
        if self.is_terminal:
            self._console.print(line, soft_wrap=True)
        else:
            print(line.plain, file=self._stream, flush=True)


def show_context(screen: Screen, result: Outcome, details: bool) -> None:
    """Print what was read and assumed. `details` adds the tables behind the result."""
    if not isinstance(result, Study) and result.title:
        screen.item(result.title, _HEADING)
        screen.gap()
    if isinstance(result, Recast):
        screen.item("The populations", _HEADING)
        for name, words in dict.fromkeys((x.name, x.description) for x in result.populations):
            screen.item(f"{name}: {words}", indent=2)
        for line in detail_tables.what_was_read([], result.side_files):
            screen.item(line, indent=2)
        return
    screen.item("What was read", _HEADING)
    for line in detail_tables.what_was_read(result.inputs, result.side_files):
        screen.item(line, indent=2)
    if isinstance(result, Results):
        _show_run_context(screen, result, details)
    elif isinstance(result, ZeroLagResults):
        _show_events(screen, result, details)
        if details:
            _show_tables(
                screen,
                detail_tables.search_parts(result.parts),
                detail_tables.test_details(result.tests, result.parts),
                detail_tables.thresholds(result.parts),
            )


def _show_events(screen: Screen, result: Results | ZeroLagResults, details: bool) -> None:
    """Print the known signals and the few loudest other events, or with `details` all."""
    events = result.loudest_events
    hidden = [] if details else [event for event in events if not event.known][_EVENTS_SHOWN:]
    shown = [event for event in events if not any(event is other for other in hidden)]
    _show_tables(screen, detail_tables.loudest_events(shown, result.parts))


def _show_run_context(screen: Screen, results: Results, details: bool) -> None:
    if unranked := sum(summary.unranked for summary in results.waveforms):
        screen.item(
            f"{unranked:,} recovered injections are {detail_tables.unranked_means(results.parts)}, "
            "and count as missed",
            indent=2,
        )
    _show_events(screen, results, details)
    _show_tables(screen, detail_tables.significances(results.tests, results.settings.fap_threshold))
    if details:
        _show_tables(
            screen,
            detail_tables.test_details(results.tests, results.parts),
            detail_tables.search_parts(results.parts),
            detail_tables.thresholds(results.parts),
            detail_tables.sensitivities(results),
            detail_tables.period_limits(results),
            detail_tables.error_budget(results),
            detail_tables.background_scatter(results),
        )
    _show_tables(screen, detail_tables.expected_limits(results))
    screen.gap()
    screen.item("What the limits assume", _HEADING)
    screen.paragraph(build_table([results]).caption.plain)


def _show_tables(screen: Screen, *shown: detail_tables.DetailTable) -> None:
    for table in shown:
        if table.rows:
            screen.gap()
            screen.item(table.title, _HEADING)
            screen.table(table.header, table.rows, table.text_columns)
            if table.note:
                screen.paragraph(table.note)


def show_doubts(screen: Screen, result: Outcome, details: bool = False, whose: str = "") -> None:
    """Print the warnings.

    In a pipe, each is one line that ends in its code. `details` adds what to do.
    """
    accepted = accepted_codes(result)
    for doubt in _doubts(result):
        if screen.is_terminal:
            screen.gap()
        label, style = ("accepted: ", "dim") if doubt.code in accepted else ("warning: ", _WARNING)
        screen.item(f"{whose and whose + ': '}{doubt.message} [{doubt.code}]", style, label=label)
        if details and doubt.code in CODES:
            screen.item(CODES[doubt.code].remedy, _NOTE, label="what to do: ", indent=2)


def show_notes(screen: Screen, notes: Sequence[str]) -> None:
    """Print what the user should know of the outputs. These are no doubts on the result."""
    for note in notes:
        if screen.is_terminal:
            screen.gap()
        screen.item(note, _NOTE, label="note: ")


def show_answer(screen: Screen, result: Outcome) -> None:
    """Print the limits, the verdict on the zero-lag, or a study's findings."""
    screen.gap()
    if isinstance(result, Results):
        _show_limits(screen, result)
    elif isinstance(result, Recast):
        table = detail_tables.population_limits(result)
        _show_heading(screen, table.title, result)
        screen.table(table.header, table.rows, table.text_columns)
        screen.paragraph(table.note)
    elif isinstance(result, ZeroLagResults):
        table = detail_tables.significances(result.tests, result.fap_threshold)
        _show_heading(screen, table.title, result)
        screen.table(table.header, table.rows, table.text_columns)
        if table.note:
            screen.paragraph(table.note)
        screen.gap()
        screen.item(answer.verdict(result.tests, result.fap_threshold), _HEADING)
    else:
        _show_heading(screen, f"Findings of the {result.name} study", result)
        for finding in result.findings:
            screen.item(finding, label="- ", indent=2)
        _show_tables(screen, detail_tables.beside_the_bound(result))
        if config := result.summary.get("config"):
            screen.gap()
            screen.item("For your config", _HEADING)
            screen.code(config)


def _show_limits(screen: Screen, results: Results) -> None:
    if note := answer.better_test_note(results):
        screen.item(note, _NOTE, label="note: ")
        screen.gap()
    model = build_table([results])
    rows = [
        [
            row.name + row.footnote.plain,
            *(
                plain_number(row.cells[c.key])
                if c.key in row.cells
                else row.statuses.get(c.key, "-")
                for c in model.columns
            ),
        ]
        for row in model.rows
    ]
    confidence, energy = percent_text(results.settings.confidence).plain, results.settings.energy
    heading = (
        f"{results.settings.what.capitalize()} at {confidence} confidence, in {model.unit.plain}"
    )
    which = " injected in amplitude" if any(one.in_distance for one in results.waveforms) else ""
    about = "" if energy is None else f"Each source{which} radiates {energy_text(energy).plain}."
    if any(summary.energy is not None for summary in results.waveforms):
        about = f"Each source{which} radiates the energy E_GW of its row."
    _show_heading(screen, heading, results, about)
    screen.table(["waveform", *(model.heading(c).plain for c in model.columns)], rows, 1)
    _show_tables(screen, detail_tables.population_limits(Recast.of(results)))
    for alarm in answer.alarms(results):
        screen.gap()
        screen.item(alarm, _ALARM)


def _show_heading(screen: Screen, heading: str, result: Outcome, about: str = "") -> None:
    """Print the answer's heading. It counts the doubts, for a reader who has only stdout."""
    marks = ["simulated input"] if result.simulated else []
    marks += ["closed box"] if has_closed_box(result.doubts) else []
    screen.item(f"{heading} ({', '.join(marks)})" if marks else heading, _HEADING)
    if about:
        screen.item(about, indent=2)
    accepted = accepted_codes(result)
    if count := sum(doubt.code not in accepted for doubt in _doubts(result)):
        warnings = f"{count} warnings" if count > 1 else "warning"
        screen.item(f"Read the {warnings} before you quote this.", "yellow", indent=2)
    screen.gap()


def _doubts(result: Outcome) -> list[Doubt]:
    return list(result.doubts) if isinstance(result, Study) else merged_doubts(result)


def inspection_text(path: Path, format: str, parts: list[Part]) -> str:
    """What `estlimits inspect` prints about a file.

    All but the config lines are TOML comments, so that the whole can go into a config.
    """
    lines = [f"# {path}: {format}"]
    described: list[tuple[str, str]] = []
    for part in parts:
        if part.columns != described:
            described, width = part.columns, max(len(name) for name, _ in part.columns)
            lines += ["#", f"# columns ({part.role}):"]
            for name, contents in described:
                lines += textwrap.wrap(
                    f"{name:{width}}  {contents}",
                    _WIDTH,
                    initial_indent="#   ",
                    subsequent_indent="#     ",
                )
        lines += [
            "",
            f"# as {part.role}: " + "; ".join([f"{part.rows:,} rows", *part.facts]),
            *part.config,
        ]
    return "\n".join(map(one_line, lines))
