"""Progress bars, on standard error."""

import sys

from tqdm import tqdm


def progress_bar(label: str, total: int | None, unit: str, shown: bool) -> tqdm:
    # A log file gets a line now and then, and none from quick work.
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        unit_scale=total is None or total >= 10_000,
        disable=not shown,
        leave=False,
        delay=0 if on_terminal else 10,
        mininterval=0.1 if on_terminal else 10,
    )
