"""The off-source trials of a PyGRB target: which it counts, and which it really searched."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.segments import Segments

# The words by which the note on the trials is known among an account's others.
TRIALS_COUNT = "trials count"


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How PyGRB laid out the time round one target. All times are in seconds.

    Attributes
    ----------
    window : the length of the on-source window, and so of each trial.
    buffer : the time round the window that is kept out of the background.
    filtered : the span of the FFT segments, with their padding.
    searched : the time in which every detector could give a trigger.
    chunk : how much of that time each FFT segment searches.
    shifts : each detector's shift in each slide.
    vetoes : each detector's vetoed time.
    slides_wrap : whether shifted data wraps round within a chunk. In PyCBC 2.11 it does not.
    """

    window: float
    buffer: Segments
    filtered: Segments
    searched: Segments
    chunk: float
    shifts: dict[str, Floats]
    vetoes: dict[str, Segments]
    slides_wrap: bool

    @property
    def slides(self) -> int:
        """The number of slides, with the unshifted one."""
        return len(next(iter(self.shifts.values())))


@dataclass(frozen=True, kw_only=True)
class Trials:
    """Every tile of the filtered time, in arrays with a row for each slide.

    Attributes
    ----------
    starts, ends : the tiles' edges, which are the same in every slide.
    is_counted : PyGRB takes it for a trial, as it is clear of the buffer and the vetoes.
    is_padding : some of it lies outside the searched time.
    is_slid_off : in some of it, a shifted detector had run off the end of its chunk.
    """

    starts: Floats
    ends: Floats
    is_counted: Bools
    is_padding: Bools
    is_slid_off: Bools

    @property
    def is_searched(self) -> Bools:
        """Mark the trials in which an event could be found at any time, as on source."""
        return self.is_counted & ~self.is_padding & ~self.is_slid_off

    @property
    def unsearched(self) -> dict[str, int]:
        """How many of PyGRB's trials were not wholly searched, for each cause that has any."""
        causes = {
            "reach into the padding": self.is_padding,
            "are slid past a chunk's end (no slide is seen to wrap round)": self.is_slid_off,
        }
        counts = {cause: int(np.sum(self.is_counted & mask)) for cause, mask in causes.items()}
        return {cause: count for cause, count in counts.items() if count}

    def loudest(self, slides: Ints, times: Floats, statistics: Floats) -> Floats:
        """Give the loudest of these triggers in each tile, or NaN if it has none."""
        tiles = self.starts.searchsorted(times, "right") - 1
        is_inside = (tiles >= 0) & (times < self.ends[tiles])
        loudest = np.full(self.is_counted.shape, np.nan)
        np.fmax.at(loudest, (slides[is_inside], tiles[is_inside]), statistics[is_inside])
        return loudest


def trials_in_words(searched: int, unsearched: Mapping[str, int]) -> str:
    """Say how many of PyGRB's trials were searched, and why the others were not."""
    words = f"{searched:,} of PyGRB's {searched + sum(unsearched.values()):,} {TRIALS_COUNT}"
    if not unsearched:
        return words
    causes = [f"{count:,} {cause}" for cause, count in unsearched.items()]
    return f"{words}, as the others were not wholly searched: {', and '.join(causes)}"


def lay_trials(layout: Layout) -> Trials:
    """Tile the filtered time with windows as PyGRB does, and say what became of each."""
    starts = _tile_starts(layout.filtered, layout.window)
    ends = starts + layout.window
    is_padding = ~layout.searched.covers(starts, ends)
    shape = (layout.slides, len(starts))
    is_counted = np.ones(shape, bool)
    is_slid_off = np.zeros(shape, bool)
    for detector, shifts in layout.shifts.items():
        clear = Segments.of([-np.inf], [np.inf]) - layout.buffer - layout.vetoes[detector]
        is_counted &= clear.covers(starts + shifts[:, None], ends + shifts[:, None])
    if not layout.slides_wrap:
        longest_shifts = np.max(list(layout.shifts.values()), axis=0)
        for slide, shift in enumerate(longest_shifts):
            is_slid_off[slide] = ~is_padding & ~_coincident(layout, shift).covers(starts, ends)
    return Trials(
        starts=starts,
        ends=ends,
        is_counted=is_counted,
        is_padding=np.broadcast_to(is_padding, shape),
        is_slid_off=is_slid_off,
    )


def _tile_starts(filtered: Segments, window: float) -> Floats:
    """Give the starts of the whole windows that fit in each segment, from its start."""
    starts = [np.empty(0)]
    for start, end in zip(filtered.starts, filtered.ends, strict=True):
        starts.append(start + window * np.arange((end - start) // window))
    return np.concatenate(starts)


def _coincident(layout: Layout, shift: float) -> Segments:
    """Give the time that a slide searches if it does not wrap: each chunk, less its end."""
    chunks = []
    for start, end in zip(layout.searched.starts, layout.searched.ends, strict=True):
        starts = np.arange(start, end, layout.chunk)
        ends = np.minimum(starts + layout.chunk, end)
        chunks.append(Segments.of(starts, ends - shift))
    return Segments.union(chunks)
