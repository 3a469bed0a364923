"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import atexit
import gc
import io
import sys

from estlimits._tools.errors import InputError
from estlimits.cli.commands import app

BAD_INPUT = 2
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def main() -> None:
    # Or Python's last act is to search all that was imported for garbage, which is slow.
    atexit.register(gc.freeze)
    # Imports and figures make many objects that last, and by default every 700 set off a search.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="estlimits")
    except InputError as error:
        from estlimits.reporting.screen import Screen

        Screen(sys.stderr).item(str(error), "bold red", label="error: ")
        sys.exit(BAD_INPUT)
