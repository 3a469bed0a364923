"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import atexit
import gc
import io
import sys
from contextlib import redirect_stdout, suppress
from typing import Any, TextIO, cast

from estlimits._tools.errors import InputError
from estlimits.cli.commands import app

BAD_INPUT = 2
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


class _Output:
    """Standard output, which turns a failure to write into one clear message."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if text == "":  # Typer tries a stream in this way, and would hide the error
            return 0
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            # Or Python would try the same text again as it exits.
            with suppress(OSError):
                self._stream.close()
            if isinstance(error, BrokenPipeError):  # as after `| head`, which needs no message
                sys.exit(1)
            raise InputError(f"standard output: cannot write here: {error.strerror}") from error
        return len(text)


def main() -> None:
    """Run the command line. Bad input ends in one message, and status 2."""
    # Or Python's last act is to search all that was imported for garbage, which is slow.
    atexit.register(gc.freeze)
    # Imports and figures make many objects that last, and by default every 700 set off a search.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    output = _Output(sys.stdout or io.StringIO())
    try:
        with redirect_stdout(cast(TextIO, output)):
            app(prog_name="estlimits")
    except InputError as error:
        from estlimits.reporting.terminal import Screen

        Screen(sys.stderr).item(str(error), "bold red", label="error: ")
        sys.exit(BAD_INPUT)
