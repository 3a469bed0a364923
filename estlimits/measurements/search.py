"""A search: its background, how long it observed, and what it saw. It may have several parts."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError, require_type
from estlimits._tools.seeds import stream
from estlimits._tools.units import QuantityLike
from estlimits.measurements.background import Background, Bounds
from estlimits.measurements.parts import MergedBackground, Part
from estlimits.measurements.slides import Pairs, SlidesError, most_unlikely_pairs, numbered_slides
from estlimits.measurements.zerolag import ZeroLag

MAX_PARTS = 1000
# With no stated cut and no event to show it, lists end where together they hold this much noise.
_NOISE_IN_EMPTY_LISTS = 1.0
_NOISE_WITHOUT_LISTS = 20.0


class Search:
    """What a search measured, apart from its injections.

    Parameters
    ----------
    background : Background
        The events that the search finds in noise alone.
    livetime : Quantity or str, optional
        How much time was observed. Leave it out if you give `zerolag`.
    zerolag : ZeroLag, optional
        The events that were found in that time. A null limit does not need them.

    Examples
    --------
    >>> background = el.Background([8.1, 9.4, 8.6], "10 yr")
    >>> el.Search(background, zerolag=el.ZeroLag([8.3], "30 d"))
    <Search: 30 d against <Background: 3 events in 10 yr>>
    """

    def __init__(
        self,
        background: Background,
        livetime: QuantityLike | None = None,
        zerolag: ZeroLag | None = None,
    ) -> None:
        if background is None:
            raise InputError("a search without a background is made with Search.of_parts")
        part = Part(background, livetime, zerolag)
        self.background = background
        self.livetime = part.livetime
        self.zerolag = zerolag
        self.parts: tuple[Part, ...] = (part,)

    @classmethod
    def of_parts(cls, parts: Iterable[Part]) -> "Search":
        """Join several periods or classes into one search.

        A search that is ranked by false-alarm rate is made this way too, even from one part.

        Parameters
        ----------
        parts : iterable of Part
            One part for each class in each period. The classes of a period share its livetime.

        Returns
        -------
        Search
            Its `livetime` is the sum of the periods'. Its `background` and `zerolag` hold every
            part's events on one scale: the inverse false-alarm rate in years, times the part's
            weight. A single part with a background keeps its own statistic.

        Examples
        --------
        >>> first = el.Part(el.Background([8.1, 9.4], "10 yr"), "30 d", period="O3a")
        >>> second = el.Part(el.Background([8.6, 8.9], "10 yr"), "20 d", period="O3b")
        >>> print(el.Search.of_parts([first, second]).livetime)
        50.0 d
        """
        require_type("a list of Parts", parts, Iterable)
        parts = tuple(parts)
        _check_parts(parts)
        first = parts[0]
        if len(parts) == 1 and first.background is not None:
            search = cls(first.background, first.livetime, first.zerolag)
        else:
            livetimes = {part.period: part.livetime for part in parts}
            livetime = u.Quantity(list(livetimes.values())).sum()
            events = [
                part._on_common_scale(part.zerolag.statistic)
                for part in parts
                if part.zerolag is not None
            ]
            zerolag = ZeroLag(np.concatenate(events), livetime) if events else None
            search = cls(MergedBackground(parts, livetime), livetime, zerolag)
        search.parts = parts
        return search

    def __repr__(self) -> str:
        return f"<Search: {self.livetime:g} against {self.background!r}>"

    @property
    def _is_merged(self) -> bool:
        """Whether its statistics are on the common scale, and not the search's own."""
        return isinstance(self.background, MergedBackground)

    @cached_property
    def _least_noise(self) -> Background:
        """The background, with no more noise than its pipelines must have."""
        background = self.background
        combines_pipelines = any(part.pipelines > 1 for part in self.parts)
        if isinstance(background, MergedBackground) and combines_pipelines:
            return background.with_least_noise()
        return background

    @cached_property
    def _slides(self) -> "Slides | NoSlides":
        """Return the time slides, or a record of why none can stand in for the zero-lag."""
        try:
            return _slides_of(self)
        except SlidesError as cause:
            return NoSlides(reason=str(cause))

    @cached_property
    def _periods(self) -> dict[str, list[Part]]:
        """The parts of each period, by the period's name."""
        periods: dict[str, list[Part]] = {}
        for part in self.parts:
            periods.setdefault(part.period, []).append(part)
        return periods

    @cached_property
    def _alone(self) -> dict[str, "Search"]:
        """Each period as a search of its own."""
        if len(self._periods) == 1:
            return dict.fromkeys(self._periods, self)
        return {name: Search.of_parts(parts) for name, parts in self._periods.items()}

    @property
    def _is_by_rate(self) -> bool:
        """Whether false-alarm rates rank every event, so that there is no background at all."""
        return all(part.background is None for part in self.parts)

    @property
    def _open_ended(self) -> list[Part]:
        """The parts that are ranked by false-alarm rate, and state no cut."""
        return [part for part in self.parts if part.background is None and part.far_cut is None]

    def _without_events(self) -> "Search":
        """Close the box: return the search without its zero-lag, so that nothing depends on it."""
        if self.zerolag is None:
            return self
        return Search.of_parts(part._changed(zerolag=None) for part in self.parts)

    def _ending_with_its_lists(self) -> "Search":
        """Give the lists that state no cut a shared one, at the quietest event in any of them."""
        open_ended = self._open_ended
        if not open_ended:
            return self
        lists = [part.zerolag.statistic for part in open_ended if part.zerolag is not None]
        ifars = np.concatenate([np.empty(0), *lists])
        noise = _NOISE_IN_EMPTY_LISTS if lists else _NOISE_WITHOUT_LISTS
        years = sum(part._years for part in open_ended)
        last_ifar = min(ifars[ifars > 0], default=years / noise)
        far_cut = 1 / (last_ifar * u.yr)
        return Search.of_parts(
            part._changed(far_cut=far_cut) if part in open_ended else part for part in self.parts
        )

    def _on_its_scale(self, in_parts: Floats, part: Ints) -> Floats:
        """Put statistics on the search's scale, each from the scale of its own part.

        `part` holds the number of each statistic's part, or −1 where the statistic is NaN.
        """
        if not self._is_merged:
            return in_parts
        statistic = np.full(len(in_parts), np.nan)
        rows_in_part = np.bincount(part + 1)[1:]
        for number in np.flatnonzero(rows_in_part):
            rows = part == number
            statistic[rows] = self.parts[number]._on_common_scale(in_parts[rows])
        return statistic


class NoSlides(NamedTuple):
    """Says why a search has no time slides that can stand in for the zero-lag."""

    reason: str


class PeriodSlides(NamedTuple):
    """One period's slides, of which there are `size`.

    `bounds` holds each loud event's rank or level among the events of all the other slides, and
    `slide` the number of its own. `pairs` says how often the loudest events share a slide.
    """

    name: str
    size: int
    bounds: Bounds
    slide: Ints
    pairs: Pairs


class Slides(NamedTuple):
    """A search's slides, as `size` zero-lags. In several periods, one from each makes a zero-lag.

    A period with fewer slides goes through its own again if `may_repeat`, and otherwise adds
    nothing to the later zero-lags. Events that are quieter than `thinned` are missing.
    """

    size: int
    periods: tuple[PeriodSlides, ...]
    thinned: float
    may_repeat: bool = True

    @property
    def fewest(self) -> int:
        """The number of slides in the period that has the fewest."""
        return min(period.size for period in self.periods)

    @property
    def repeats(self) -> bool:
        """Whether any slide is in several zero-lags, which are then not independent."""
        return self.may_repeat and self.fewest < self.size

    def independent(self, size: int) -> "Slides":
        """Keep this many zero-lags, with no slide in more than one."""
        return self._replace(size=size, may_repeat=False)

    def events_within(self, deepest: float) -> tuple[Bounds, Ints]:
        """List the bounds of the events down to `deepest`, and the zero-lag that each is in."""
        all_bounds = []
        all_zerolags = []
        for period in self.periods:
            is_loud = period.bounds <= deepest
            starts = np.arange(0, self.size if self.may_repeat else 1, period.size)
            zerolags = np.add.outer(starts, period.slide[is_loud]).ravel()
            bounds = np.tile(period.bounds[is_loud], len(starts))
            is_used = zerolags < self.size
            all_bounds.append(bounds[is_used])
            all_zerolags.append(zerolags[is_used])
        return np.concatenate(all_bounds), np.concatenate(all_zerolags)


def _slides_of(search: Search) -> Slides:
    """Make zero-lags of a search's slides, or raise a SlidesError."""
    if any(part.background is None for part in search.parts):
        raise SlidesError("false-alarm rates rank the events, so there are no slides")
    periods = tuple(_period_slides(parts, search._is_merged) for parts in search._periods.values())
    thinned = -np.inf
    for part in search.parts:
        assert part.background is not None
        part_thinned = part.background._origins.thinned
        if search._is_merged and part_thinned > -np.inf:
            [part_thinned] = part._on_common_scale([part_thinned])
        thinned = max(thinned, part_thinned)
    return Slides(max(period.size for period in periods), periods, thinned)


def _period_slides(parts: list[Part], is_merged: bool) -> PeriodSlides:
    """Rank each of one period's slides' events among those of its other slides."""
    name = parts[0].period
    size, numbers = _numbered(parts)
    # Shuffled, or the periods' loudest slides would all meet in one zero-lag.
    shuffled = stream(0, "slides", name).permutation(size)
    bounds = []
    slides = []
    loud_levels = []
    loud_slides = []
    for part, slide_numbers in zip(parts, numbers, strict=True):
        assert part.background is not None
        # Rows that serve only for ranking have the number −1.
        is_used = slide_numbers >= 0
        slide = shuffled[slide_numbers[is_used]]
        ranks = part.background.rank(part.background._origins.statistic[is_used])
        # Rows come loudest first, and pairs are counted among no more events than there are slides.
        loud_levels.append(ranks[: size + 1] / part._top)
        loud_slides.append(slide[: size + 1])
        ranks, slide = _among_the_others(ranks, slide)
        bounds.append((ranks + 1) / part._top if is_merged else ranks)
        slides.append(slide)
    pairs = most_unlikely_pairs(np.concatenate(loud_levels), np.concatenate(loud_slides), size)
    return PeriodSlides(name, size, np.concatenate(bounds), np.concatenate(slides), pairs)


def _numbered(parts: list[Part]) -> tuple[int, list[Ints]]:
    """Count and number the slides of one period's parts."""
    backgrounds = [part.background for part in parts if part.background is not None]
    classes = [
        (background._origins, background.livetime.to_value(u.s)) for background in backgrounds
    ]
    try:
        return numbered_slides(classes, parts[0].livetime.to_value(u.s))
    except SlidesError as cause:
        place = f"in period {parts[0].period!r}, " if parts[0].period else ""
        raise SlidesError(f"{place}{cause}") from None


def _among_the_others(ranks: Ints, slide: Ints) -> tuple[Ints, Ints]:
    """Take out of each rank the events of its own slide. The order of the events changes."""
    span = int(ranks.max(initial=0)) + 1
    ordered = np.sort(slide * span + ranks)
    slide, ranks = np.divmod(ordered, span)
    in_its_slide = ordered.searchsorted(ordered, "right") - ordered.searchsorted(slide * span)
    return ranks - in_its_slide, slide


def as_search(
    background: Background | Search, livetime: QuantityLike | None, zerolag: ZeroLag | None = None
) -> Search:
    """Return the Search that a public function was given, either whole or as its pieces."""
    if not isinstance(background, Search):
        return Search(background, livetime, zerolag)
    if livetime is not None or zerolag is not None:
        raise InputError("a Search has its own livetime and zero-lag; leave out those arguments")
    return background


def events_to_test(
    background: Background | Search, zerolag: ZeroLag | None
) -> tuple[Background, ZeroLag]:
    """Return the background and zero-lag that a test was given, singly or as a Search."""
    if isinstance(background, Search):
        search = as_search(background, None, zerolag)
        background = search.background
        zerolag = search.zerolag
    if zerolag is None:
        raise InputError(
            "a test needs the zero-lag's events: give a Background and a ZeroLag, or a Search "
            "that has its `zerolag`"
        )
    return background, zerolag


def _check_parts(parts: tuple[Part, ...]) -> None:
    """Refuse parts that cannot make up one search."""
    if not 1 <= len(parts) <= MAX_PARTS or not all(isinstance(part, Part) for part in parts):
        raise InputError(f"a search needs from 1 to {MAX_PARTS} parts, each of them a Part")
    first_of: dict[str, Part] = {}
    seen = set()
    for part in parts:
        if (part.period, part.name) in seen:
            raise InputError(f"two parts are both {part._label}; give each its `period` or `name`")
        seen.add((part.period, part.name))
        first = first_of.setdefault(part.period, part)
        if not math.isclose(part._years, first._years, rel_tol=1e-6):
            raise InputError(
                f"the classes of one period share its livetime, but {first._label} has "
                f"{first.livetime:.7g} and {part._label} has {part.livetime:.7g}"
            )
        if (part.zerolag is None) != (parts[0].zerolag is None):
            lacking, having = (part, parts[0]) if part.zerolag is None else (parts[0], part)
            raise InputError(
                f"{having._label} has its zero-lag's events, but {lacking._label} has not; give "
                "them for every part, or for none"
            )
