"""One waveform's injections, split into rows of the table by ranges of a column."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError
from estlimits.config.file_sections import InjectionsSection
from estlimits.doubts import Doubt
from estlimits.readers.injections.reading import Campaign
from estlimits.readers.source import Account
from estlimits.readers.tables.table import without_group

# Fewer injections than this span no volume.
_FEWEST_IN_A_RANGE = 2
_MANY_MISSED = 20


@dataclass(frozen=True, eq=False)
class Portion:
    """The injections of one row: all of a `waveform`'s, or those in one range of a column."""

    name: str
    waveform: str
    rows: Bools


def portions_of(
    waveform: str, rows: Bools, campaign: Campaign, block: InjectionsSection, account: Account
) -> list[Portion]:
    if block.split_at is None:
        return [Portion(waveform, waveform, rows)]
    values = campaign.own["split_by"]
    _refuse_what_was_not_set(str(block.split_by), rows, campaign)
    edges = np.array(block.split_at).astype(values.dtype)
    # Each range holds its lower edge, and the last holds both.
    number = np.searchsorted(edges, values, "right") - 1 - (values == edges[-1])
    counts = rows & (campaign.own.get("weight", 1) > 0)
    portions, empty = [], []
    for index, (low, high) in enumerate(pairwise(block.split_at)):
        words = _in_words(without_group(str(block.split_by)), low, high)
        if np.sum(counts & (number == index)) < _FEWEST_IN_A_RANGE:
            empty.append(words)
        else:
            portions.append(Portion(f"{waveform}, {words}", waveform, rows & (number == index)))
    if not portions:
        raise InputError(
            f"no range of `split_at` holds injections: column {block.split_by!r} runs from "
            f"{values[rows].min():g} to {values[rows].max():g}"
        )
    if empty:
        message = f"{waveform} has too few injections for a row at {'; '.join(empty)}"
        account.warn(Doubt("empty-range", message, None))
    if outside := int(np.sum(rows & ((number < 0) | (number >= len(edges) - 1)))):
        account.remove("outside `split_at`", outside)
    return portions


def weights_in(portion: Portion, campaign: Campaign) -> Floats | None:
    """A range's population is the wanted one within that range, so its weights average 1."""
    if "weight" not in campaign.own:
        return None
    weights = campaign.own["weight"][portion.rows]
    return weights if portion.name == portion.waveform else weights / weights.mean()


def _in_words(column: str, low: float, high: float) -> str:
    if high == math.inf:
        return f"{column} from {low:.10g}"
    return (
        f"{column} up to {high:.10g}" if low == -math.inf else f"{column} {low:.10g} to {high:.10g}"
    )


def _refuse_what_was_not_set(column: str, rows: Bools, campaign: Campaign) -> None:
    """A range must hold its share of the missed injections, at every amplitude."""
    values = campaign.own["split_by"][rows]
    for drawn in (campaign.amplitude, campaign.own.get("chirp_distance", campaign.amplitude)):
        if np.ptp(values) and np.allclose(values / drawn[rows], values[0] / drawn[rows][0], atol=0):
            raise InputError(
                f"`split_by` names {column!r}, the amplitude or distance itself, and every row "
                "needs the whole range of that; split by another column, such as mass or frequency"
            )
    missed = np.isnan(campaign.statistic[rows])
    marks = np.unique(values[missed])
    is_mark = len(marks) == 1 and marks[0] not in values[~missed]
    if is_mark and _MANY_MISSED <= missed.sum() < len(missed):
        raise InputError(
            f"column {column!r} is {marks[0]:g} for every missed injection and for no found one, "
            "so it was measured on recovery; `split_by` needs what was injected"
        )
