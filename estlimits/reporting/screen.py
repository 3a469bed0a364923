"""Text laid out for one stream: wrapped and coloured on a terminal, and plain anywhere else."""

from collections.abc import Iterator, Sequence
from typing import TextIO

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from estlimits.reporting.text import one_line

_WIDEST_PROSE = 100
_INDENT = "  "
_IN_ASCII = str.maketrans(
    dict(zip("−–—×·’“”¹²³⁻", '---x*\'""123-', strict=True))
    | {"≤": "<=", "≥": ">=", "±": "+-", "☉": "sun", "…": "..."}
)


class Screen:
    """No text is read as markup, and characters that do not print become spaces."""

    def __init__(self, stream: TextIO) -> None:
        self.is_terminal = stream.isatty()
        self._stream = stream
        self._console = Console(file=stream, force_terminal=self.is_terminal)
        self._width = self._console.width

    def gap(self) -> None:
        self._write(Text())

    def item(self, text: str, style: str = "", *, label: str = "", indent: int = 0) -> None:
        """In a pipe it stays on one line, for grep. A label takes the style for itself."""
        line = Text.assemble((label, style), (self._shown(text), "" if label else style))
        if self.is_terminal:
            self._wrap(line, indent, 2 if label or indent else 0, self._width)
        else:
            self._write(Text(" " * indent) + line)

    def paragraph(self, text: str) -> None:
        width = self._width if self.is_terminal else _WIDEST_PROSE
        self._wrap(Text(self._shown(text)), len(_INDENT), 0, width)

    def code(self, lines: Sequence[str]) -> None:
        """Never wrapped, so that it can be pasted."""
        for line in lines:
            self._write(Text(_INDENT + self._shown(line)))

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> None:
        """The first `keys` columns name a row. A table too wide for the terminal goes on below."""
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
                self._write(Text((_INDENT + "  ".join(cells)).rstrip(), "dim" * (number == 1)))

    def _blocks(self, widths: list[int], keys: int) -> Iterator[list[int]]:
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
        for row in rows:
            self.item(", ".join(cell.strip() for cell in row[:keys]), indent=2)
            for name, cell in zip(header[keys:], row[keys:], strict=True):
                self.item(f"{name}: {cell}", indent=4)

    def _wrap(self, text: Text, indent: int, hang: int, width: int) -> None:
        room = max(min(width, _WIDEST_PROSE) - indent - hang, 10)
        for number, line in enumerate(text.wrap(self._console, room, overflow="fold")):
            line.rstrip()
            self._write(Text(" " * (indent + hang * bool(number))) + line)

    def _shown(self, text: str) -> str:
        """As the stream's encoding will print it, so that its width is known."""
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
