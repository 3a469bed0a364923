"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import io
import sys

from estlimits._tools.errors import InputError
from estlimits.cli.commands import app

BAD_INPUT = 2


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="estlimits")
    except InputError as error:
        message = "".join(character if character.isprintable() else " " for character in str(error))
        print(f"error: {message}", file=sys.stderr)
        sys.exit(BAD_INPUT)
