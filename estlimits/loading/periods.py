"""One period's sections, loaded into the parts of a search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import astropy.units as u
from astropy.units import Quantity
from numpy.random import SeedSequence

from estlimits._tools.errors import InputError, located
from estlimits._tools.files import Hashes
from estlimits._tools.seeds import as_sequence, branch
from estlimits._tools.units import as_event_rate
from estlimits.checks.events import check_events
from estlimits.config.file_sections import EventKeys, InjectionsSection, ZeroLagSection
from estlimits.config.periods import Period
from estlimits.cut_flow import SIMULATED, CutFlow, SectionRole
from estlimits.doubts import Doubt
from estlimits.loading import sources
from estlimits.loading.analysed_time import (
    check_uncut_injections,
    chosen_time,
    known_signals,
    narrowed_by_injections,
    share_left,
    share_left_in_slides,
    time_for_injections,
)
from estlimits.loading.campaigns import NamedCampaign, load_campaigns
from estlimits.loading.consistency import check_sections
from estlimits.loading.side_files import SideFiles
from estlimits.measurements import Background, Part, ZeroLag
from estlimits.parallel import Workers
from estlimits.readers.events.closed_box import ClosedBox
from estlimits.readers.events.job_files import JobFiles
from estlimits.readers.events.reading import (
    Depths,
    read_backgrounds,
    read_livetime,
    read_stand_in,
    read_zerolags,
)
from estlimits.readers.events.rows import EventSource
from estlimits.readers.events.times import ChosenTime, KnownSignals
from estlimits.readers.pipelines import pycbc
from estlimits.readers.probe import Probe
from estlimits.readers.registry import format_of
from estlimits.readers.source import expand
from estlimits.readers.tables.table import Request
from estlimits.significance.event_stacking import LoudestEventTest
from estlimits.significance.protocols import ConsistencyTest, Solvable, supporting

# Slides are kept deep enough to measure a FAP up to 1 minus this.
_SLIDE_TAIL = 1e-3
_FEWEST_ORIGINS = 1000
TestsByName: TypeAlias = dict[str, ConsistencyTest | None]


@dataclass(frozen=True, kw_only=True)
class LoadOptions:
    """What to load of each period, and how.

    `tests` are those that will look at the backgrounds, by name. One that is None needs every
    event. `box` is given if the box is closed.
    """

    seed: int
    tests: TestsByName
    with_zerolag_events: bool
    with_injections: bool
    box: ClosedBox | None
    workers: Workers
    hashes: Hashes
    progress: bool
    side_files: SideFiles


@dataclass(frozen=True, kw_only=True, eq=False)
class LoadedPeriod:
    """One period's parts and campaigns, and the record of their reading.

    `sections` pairs the cut flow of each background and zero-lag with its keys. `mismatches` are
    the doubts that come of setting one section against another.
    """

    period: Period
    parts: list[Part]
    campaigns: list[NamedCampaign]
    cut_flows: list[CutFlow]
    sections: list[tuple[CutFlow, EventKeys]]
    mismatches: list[Doubt]
    known: KnownSignals | None


@dataclass(frozen=True, kw_only=True, eq=False)
class _SectionToRead:
    """A background or a zero-lag section, which is read once for all the classes that it serves.

    `owner` names the class whose own section it is. It is None for the period's shared section.
    """

    period: Period
    keys: EventKeys
    classes: list[str]
    owner: str | None

    def source(self, options: LoadOptions) -> EventSource:
        """Describe the section for the readers."""
        source = sources.event_source(
            self.period, self.keys, options.side_files, wanted=self.classes, owner=self.owner
        )
        source = replace(source, box=options.box)
        if source.request.role == "zerolag":
            return replace(source, wants_times=True, show=self.period.zerolag.show or ())
        return replace(source, stand_in=self.period.zerolag.stand_in or ())

    def seed(self, period_seed: SeedSequence, role: SectionRole) -> SeedSequence:
        """Give the random stream for simulating this section."""
        if self.owner is None:
            return branch(period_seed, role)
        return branch(period_seed, role, self.owner)


@dataclass(eq=False)
class _ClassZeroLag:
    """One class's zero-lag, as it is being loaded. It has no `events` if they were not read."""

    livetime: Quantity
    events: ZeroLag | None
    cut_flow: CutFlow


@dataclass(eq=False)
class _ClassBackground:
    """One class's background, as it is being loaded."""

    events: Background
    cut_flow: CutFlow


# The keys are the classes' names. A period without classes has one, named "".
_ZeroLags: TypeAlias = dict[str, _ClassZeroLag]
_Backgrounds: TypeAlias = dict[str, _ClassBackground]


def load_period(period: Period, options: LoadOptions) -> LoadedPeriod:
    """Read or simulate a period's sections, and check them against each other.

    The small files come first, so that a slip in them is named before a long wait.
    """
    period = _ranked_as_network(period)
    seed = branch(options.seed, "period", period.name) if period.name else as_sequence(options.seed)
    background_files = _open_backgrounds(period, options)
    period, livetime_cut_flows = _with_background_livetime(period, options)

    chosen = chosen_time(period.zerolag, options.side_files)
    known = known_signals(period.zerolag, options.side_files)
    zerolags = _load_zerolags(period, options, seed)

    campaigns: list[NamedCampaign] = []
    campaign_cut_flows: list[CutFlow] = []
    if options.with_injections:
        zerolag_cut_flow = _first(zerolags).cut_flow
        campaigns, campaign_cut_flows = load_campaigns(
            period,
            seed,
            options.side_files,
            analysed=zerolag_cut_flow.state.segments,
            period_time=time_for_injections(chosen, known, zerolag_cut_flow),
        )
        check_uncut_injections(campaign_cut_flows, zerolag_cut_flow)
        # The injections may show that some of the zero-lag's time was never searched.
        narrowed, doubts = narrowed_by_injections(chosen, zerolag_cut_flow, campaign_cut_flows)
        if narrowed is not chosen:
            zerolags = _load_zerolags(period, options, seed, narrowed)
        _first(zerolags).cut_flow.warn(*doubts)

    backgrounds = _load_backgrounds(background_files, zerolags, options, seed)

    sections = []
    for section in background_files:
        sections.append((backgrounds[section.classes[0]].cut_flow, section.keys))
    for section in _sections_to_read(period, "zerolag"):
        sections.append((zerolags[section.classes[0]].cut_flow, section.keys))
    event_cut_flows = [cut_flow for cut_flow, _ in sections]
    cut_flows = livetime_cut_flows + event_cut_flows + campaign_cut_flows
    for cut_flow in cut_flows:
        cut_flow.period = period.name or None

    left = share_left(known, _first(zerolags).cut_flow, cut_flows)
    _take_out_dead_time(left, zerolags, backgrounds)
    parts, mismatches = _build_parts(period, zerolags, backgrounds, campaign_cut_flows)
    return LoadedPeriod(
        period=period,
        parts=parts,
        campaigns=campaigns,
        cut_flows=cut_flows,
        sections=sections,
        mismatches=mismatches,
        known=known,
    )


def _first(zerolags: _ZeroLags) -> _ClassZeroLag:
    """Give the first class's zero-lag, whose analysed time stands for the whole period's."""
    return next(iter(zerolags.values()))


def _ranked_as_network(period: Period) -> Period:
    """Rank by IFAR if the background is a PyCBC statmap of several detector combinations.

    This applies only if the config names the files and says nothing of their ranking.
    """
    background = period.background
    if not background.file or background.format not in (None, "pycbc"):
        return period
    if period.is_by_rate or period.classes or background.where:
        return period
    if any(block.triggers for block in period.injections):
        return period
    sections: list[EventKeys | InjectionsSection] = [background, period.zerolag, *period.injections]
    for section in sections:
        is_made_here = section.simulated and section.file is None
        if section.statistic or section.combination or is_made_here:
            return period
    probe = Probe.of(expand(background.file)[0])
    if not pycbc.recognises(probe, Request(role="background")):
        return period
    if len(pycbc.combinations_in(probe.path)) <= 1:
        return period
    zerolag = period.zerolag.model_copy(update={"ifar": [pycbc.NETWORK_IFAR]})
    return replace(period, zerolag=zerolag)


def _sections_to_read(period: Period, role: SectionRole) -> list[_SectionToRead]:
    """List a period's "background" or "zerolag" sections: the shared one, then each class's."""
    owners = [keys.name for keys in period.classes if getattr(keys, role) is not None]
    sharers = [name for name in period.of_classes if name not in owners]
    sections = []
    if sharers:
        keys = getattr(period, role)
        sections.append(_SectionToRead(period=period, keys=keys, classes=sharers, owner=None))
    for name in owners:
        view = period.of_classes[name]
        keys = getattr(view, role)
        sections.append(_SectionToRead(period=view, keys=keys, classes=[name], owner=name))
    return sections


def _open_backgrounds(period: Period, options: LoadOptions) -> dict[_SectionToRead, JobFiles]:
    """Find each background's files and check its statistic, without reading its events.

    A search that is ranked by false-alarm rates has no background to read.
    """
    if period.is_by_rate:
        return {}
    # In a closed box, the count of rows would tell how many the zero-lag has.
    progress = options.progress and options.box is None
    opened = {}
    for section in _sections_to_read(period, "background"):
        source = section.source(options)
        opened[section] = JobFiles(source, options.workers, options.hashes, progress=progress)
    # The other sections take their statistic from the background, so a slip in it is named first.
    for files in opened.values():
        if files.source.paths:
            files.source.statistic_in(files.first_table)
    return opened


def _with_background_livetime(period: Period, options: LoadOptions) -> tuple[Period, list[CutFlow]]:
    """For a search ranked by FAR, put the livetime of the background's files in its section.

    Such a search needs no more of a background than that. The list holds the cut flow of those
    files, if there are any.
    """
    if not period.is_by_rate or period.background.file is None:
        return period, []
    source = sources.event_source(period, period.background, options.side_files)
    source = replace(source, box=options.box)
    options.hashes.begin(source.paths)
    livetime, cut_flow = read_livetime(source)
    background = period.background.model_copy(update={"livetime": f"{_seconds(livetime)!r} s"})
    return replace(period, background=background), [cut_flow]


def _load_zerolags(
    period: Period, options: LoadOptions, seed: SeedSequence, chosen: ChosenTime | None = None
) -> _ZeroLags:
    """Read or simulate each class's zero-lag. `chosen` takes the place of the config's time."""
    zerolags = {}
    for section in _sections_to_read(period, "zerolag"):
        keys = section.period.zerolag
        source = section.source(options)
        if chosen is not None:
            source = replace(source, chosen=chosen)

        events: dict[str, ZeroLag] = {}
        if keys.file is not None and options.with_zerolag_events:
            events, cut_flow = read_zerolags(source)
            livetime = events[section.classes[0]].livetime
        else:
            if not _needs_files_for_livetime(keys, source):
                source = replace(source, paths=[])
            livetime, cut_flow = read_livetime(source)

        if keys.file is None and keys.simulated and options.with_zerolag_events:
            with located("zerolag"):
                law = sources.noise_law(period.simulation)
                noise = law.zerolag(livetime, section.seed(seed, "zerolag"))
            events = dict.fromkeys(section.classes, noise)
            timing = cut_flow.state
            cut_flow = _simulated_cut_flow("zerolag", len(noise), livetime, period)
            cut_flow.state.segments = timing.segments
            cut_flow.state.unvetoed = timing.unvetoed

        cut_flow.of_class = section.owner
        for name in section.classes:
            zerolags[name] = _ClassZeroLag(livetime, events.get(name), cut_flow)
    return zerolags


def _needs_files_for_livetime(section: ZeroLagSection, source: EventSource) -> bool:
    """Say whether a zero-lag's files may give its livetime. Plain text never does."""
    if section.states_livetime:
        return False
    if not section.segments or section.livetime is not None:
        return True
    return any(format_of(Probe.of(path), source.request) != "text" for path in source.paths)


def _load_backgrounds(
    opened: dict[_SectionToRead, JobFiles],
    zerolags: _ZeroLags,
    options: LoadOptions,
    seed: SeedSequence,
) -> _Backgrounds:
    """Read or simulate each class's background. A stand-in's slide is moved into `zerolags`."""
    zerolag_livetime = _first(zerolags).livetime
    backgrounds = {}
    for section, files in opened.items():
        if section.keys.file is None:
            events, cut_flow = _simulate_background(section, seed)
        else:
            depths_for, needs_whole = _depths_for(options.tests, zerolag_livetime)
            events, cut_flow = read_backgrounds(files, depths_for, needs_whole)
        if files.source.stand_in:
            show = section.period.zerolag.show or ()
            for name, slide in read_stand_in(files, zerolag_livetime, show).items():
                zerolags[name].events = slide
                events[name] = _without_stand_in(events[name], zerolag_livetime)
                cut_flow.livetime = _seconds(events[name].livetime)
        cut_flow.of_class = section.owner
        for name, background in events.items():
            backgrounds[name] = _ClassBackground(background, cut_flow)
    return backgrounds


def _simulate_background(
    section: _SectionToRead, seed: SeedSequence
) -> tuple[dict[str, Background], CutFlow]:
    """Simulate one background, and give it to each class that the section serves."""
    period = section.period
    with located("background"):
        law = sources.noise_law(period.simulation)
        background = law.background(str(section.keys.livetime), section.seed(seed, "background"))
    cut_flow = _simulated_cut_flow("background", background.count, background.livetime, period)
    return dict.fromkeys(section.classes, background), cut_flow


def _simulated_cut_flow(
    role: SectionRole, events: int, livetime: Quantity, period: Period
) -> CutFlow:
    """Build the cut flow of a background or a zero-lag that was simulated here."""
    return CutFlow(
        section=role,
        role=role,
        format=SIMULATED,
        rows=events,
        events=events,
        livetime=livetime.to_value(u.s),
        notes=[f"{period.simulation.noise} noise at {period.simulation.noise_rate}"],
    )


def _depths_for(
    tests: TestsByName, zerolag_livetime: Quantity
) -> tuple[Callable[[Quantity], Depths], str]:
    """Decide how many of a background's loudest events to keep, as a function of its livetime.

    Only tests with an exact solution can do with the loudest alone. The text says what needs so
    many events, for the message if they do not fit in memory.
    """
    # Whatever the tests, the loudest events need their ranks.
    solvable: list[Solvable] = [LoudestEventTest()]
    need_every_event = []
    for name, test in tests.items():
        exact = None if test is None else supporting(test, Solvable)
        if exact is None:
            need_every_event.append(name)
        else:
            solvable.append(exact)
    if need_every_event:
        return lambda _: Depths(), " and ".join(need_every_event)

    def depths_for(background_livetime: Quantity) -> Depths:
        ratio = float(zerolag_livetime / background_livetime)
        ranks = max(test.depth(ratio) for test in solvable)
        origins = max(test.depth(ratio, _SLIDE_TAIL) for test in solvable)
        origins = max(origins, _FEWEST_ORIGINS)
        return Depths(ranks, min(origins, ranks))

    return depths_for, "so long a background against so short a zero-lag"


def _without_stand_in(background: Background, zerolag_livetime: Quantity) -> Background:
    """Take the time of the slide that stands in for the zero-lag out of a background."""
    share = background.ratio(zerolag_livetime)
    if share >= 1:
        raise InputError(
            "zerolag.stand_in: the background is no longer than the zero-lag, so "
            "nothing is left of it without that slide; check both livetimes"
        )
    return background._shortened(1 - share)


def _take_out_dead_time(left: float, zerolags: _ZeroLags, backgrounds: _Backgrounds) -> None:
    """Shorten each class's livetimes by the time of known signals, and of vetoes in the slides.

    `left` is the share of the zero-lag's time that the known signals leave.
    """
    for name, zerolag in zerolags.items():
        background = backgrounds.get(name)
        if background is not None:
            left_in_slides = share_left_in_slides(left, zerolag.cut_flow, background.cut_flow)
            if left_in_slides < 1:
                livetime = background.events.livetime * left_in_slides
                background.events = background.events._shortened(left_in_slides)
                _record_shortening(background.cut_flow, livetime, left_in_slides)
        if left < 1:
            zerolag.livetime = zerolag.livetime * left
            if zerolag.events is not None:
                zerolag.events = zerolag.events._shortened(left)
            _record_shortening(zerolag.cut_flow, zerolag.livetime, left)


def _record_shortening(cut_flow: CutFlow, livetime: Quantity, left: float) -> None:
    """Give a cut flow its new livetime, which is the share `left` of the old one."""
    cut_flow.livetime = _seconds(livetime)
    cut_flow.note(f"{1 - left:.2%} of the livetime is taken out with the events in it")


def _build_parts(
    period: Period, zerolags: _ZeroLags, backgrounds: _Backgrounds, campaigns: list[CutFlow]
) -> tuple[list[Part], list[Doubt]]:
    """Build the part of each class, and find where its sections do not fit each other."""
    class_weights = {keys.name: keys.weight for keys in period.classes}
    parts = []
    mismatches: list[Doubt] = []
    for name, view in period.of_classes.items():
        zerolag = zerolags[name]
        background = backgrounds.get(name)
        part = Part(
            background.events if background else None,
            zerolag.livetime,
            zerolag.events,
            period=period.name,
            name=name,
            weight=period.weight * class_weights.get(name, 1.0),
            **_rate_keys(view),
        )
        parts.append(part)

        # A search that is ranked by false-alarm rates has no background to compare with.
        reference = background.cut_flow if background else zerolag.cut_flow
        doubts = check_sections(view, reference, [zerolag.cut_flow, *campaigns])
        if period.name:
            doubts = [doubt._at(f"period {period.name!r}") for doubt in doubts]
        doubts += _check_part(part, zerolag.cut_flow)
        mismatches += [doubt for doubt in doubts if doubt not in mismatches]
    return parts, mismatches


def _rate_keys(period: Period) -> dict[str, Any]:
    """Give a part's `pipelines` and `far_cut`. With N pipelines, a rate is N times the file's."""
    rates = sources.rates_of(period, period.zerolag)
    if rates is None:
        return {}
    pipelines = len(rates.columns)
    far_cut = None
    if period.zerolag.far_cut is not None:
        far_cut = as_event_rate(period.zerolag.far_cut) * pipelines
    return {"pipelines": pipelines, "far_cut": far_cut}


def _check_part(part: Part, zerolag: CutFlow) -> list[Doubt]:
    """Check a part's zero-lag against its background."""
    if part.background is None:
        return []
    with located(zerolag.files[0] if zerolag.files else "zerolag"):
        doubts = check_events(part.background, part.livetime, part.zerolag)
    if part.period or part.name:
        return [doubt._at(part._label) for doubt in doubts]
    return doubts


def _seconds(livetime: Quantity) -> float:
    return float(livetime.to_value(u.s))
