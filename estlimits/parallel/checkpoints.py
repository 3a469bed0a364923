"""The finished parts of a long job, kept on disk until the whole job is saved."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from estlimits._tools.files import write_atomically, writing
from estlimits.parallel.workers import Workers


class Checkpoints:
    """Parts are JSON values. Without a folder, nothing is kept.

    The folder must belong to one job: its name should be a hash of all that sets the numbers.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder

    def map(
        self,
        workers: Workers,
        label: str,
        function: Callable[..., Any],
        shared: Sequence[Any],
        items: Sequence[Any],
        bar: tqdm,
    ) -> list[Any]:
        """`function(*shared, item)` for each item, in order, doing only what is not yet done."""
        parts = [self.peek(f"{label}-{index}") for index in range(len(items))]
        missing = [index for index, part in enumerate(parts) if part is None]
        bar.update(len(items) - len(missing))
        for position, part in workers.map(function, shared, [items[index] for index in missing]):
            parts[missing[position]] = self.keep(f"{label}-{missing[position]}", part)
            bar.update()
        return parts

    def peek(self, name: str) -> Any:
        if self._folder is None:
            return None
        try:
            return json.loads((self._folder / f"{name}.json").read_bytes())
        except (OSError, ValueError):
            return None

    def keep(self, name: str, part: Any) -> Any:
        text = json.dumps(part)
        if self._folder is not None:
            with writing(self._folder):
                self._folder.mkdir(parents=True, exist_ok=True)
                write_atomically(self._folder / f"{name}.json", text.encode())
        # As it would be read back, so that a resumed job cannot differ from an unbroken one.
        return json.loads(text)
