"""One period's sections, loaded into the parts of a search."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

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
from estlimits.cut_flow import CutFlow, SectionRole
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

    `users` are the tests that will look at the backgrounds, by name. None needs every event.
    `box` is given if it is closed.
    """

    seed: int
    users: TestsByName
    zerolag_events: bool
    box: ClosedBox | None
    injections: bool
    workers: Workers
    hashes: Hashes
    progress: bool
    side_files: SideFiles


@dataclass(eq=False)
class LoadedPeriod:
    """One period's parts and campaigns, and the record of their reading.

    `sections` pairs the cut flow of each background and zero-lag with its keys.
    """

    period: Period
    parts: list[Part] = field(default_factory=list)
    campaigns: list[NamedCampaign] = field(default_factory=list)
    cut_flows: list[CutFlow] = field(default_factory=list)
    sections: list[tuple[CutFlow, EventKeys]] = field(default_factory=list)
    mismatches: list[Doubt] = field(default_factory=list)
    known: KnownSignals | None = None


class _SectionToRead(NamedTuple):
    """A section that is read once, for all the classes that it serves."""

    period: Period
    section: EventKeys
    classes: list[str]
    owner: str | None

    def source(self, options: LoadOptions) -> EventSource:
        source = sources.event_source(
            self.period, self.section, options.side_files, self.classes, self.owner
        )
        source = replace(source, box=options.box)
        if source.request.role == "zerolag":
            return replace(source, wants_times=True)
        return replace(source, stand_in=self.period.zerolag.stand_in or ())

    def seed(self, root: SeedSequence, key: str) -> SeedSequence:
        """The random stream for simulating this section."""
        return branch(root, key) if self.owner is None else branch(root, key, self.owner)


class _Observed(NamedTuple):
    """One class's zero-lag. It has no `events` if only its livetime was read."""

    livetime: Quantity
    events: ZeroLag | None
    cut_flow: CutFlow


def load_period(period: Period, options: LoadOptions) -> LoadedPeriod:
    """Read or simulate a period's sections, and check them against each other.

    The small files come first, so that a slip in them is named before a long wait.
    """
    period = ranked_as_network(period)
    seed = branch(options.seed, "period", period.name) if period.name else as_sequence(options.seed)
    of_backgrounds = [] if period.is_by_rate else list(_readings(period, "background"))
    # The count of rows would tell how many the zero-lag has.
    shows_progress = options.progress and options.box is None
    opened = [
        JobFiles(reading.source(options), options.workers, options.hashes, shows_progress)
        for reading in of_backgrounds
    ]
    for files in (files for files in opened if files.source.paths):
        # The other sections take their statistic from this one, so a slip in it is named first.
        files.source.statistic_in(files.first_table)
    loaded = LoadedPeriod(period)
    period, of_livetime = _with_background_livetime(period, options)

    chosen = chosen_time(period.zerolag, options.side_files)
    known = loaded.known = known_signals(period.zerolag, options.side_files)
    observed = _zerolags(period, options, seed)
    first = next(iter(observed.values()))
    of_campaigns: list[CutFlow] = []
    if options.injections:
        time = time_for_injections(chosen, known, first.cut_flow)
        loaded.campaigns, of_campaigns = load_campaigns(
            period, seed, options.side_files, first.cut_flow.state.segments, time
        )
        check_uncut_injections(of_campaigns, first.cut_flow)
        narrowed, doubts = narrowed_by_injections(chosen, first.cut_flow, of_campaigns)
        if narrowed is not chosen:
            observed = _zerolags(period, options, seed, narrowed)
            first = next(iter(observed.values()))
        first.cut_flow.warn(*doubts)
    for reading in _readings(period, "zerolag"):
        cut_flow = observed[reading.classes[0]].cut_flow
        cut_flow.of_class = reading.owner
        loaded.sections.append((cut_flow, reading.section))

    ranking: dict[str, tuple[Background, CutFlow]] = {}
    for index, (reading, files) in enumerate(zip(of_backgrounds, opened, strict=True)):
        backgrounds, cut_flow = _backgrounds(reading, files, first.livetime, options, seed)
        if files.source.stand_in:
            for name, slide in read_stand_in(files, first.livetime).items():
                observed[name] = observed[name]._replace(events=slide)
                ratio = backgrounds[name].ratio(first.livetime)
                if ratio >= 1:
                    raise InputError(
                        "zerolag.stand_in: the background is no longer than the zero-lag, so "
                        "nothing is left of it without that slide; check both livetimes"
                    )
                backgrounds[name] = backgrounds[name]._shortened(1 - ratio)
                cut_flow.livetime = float(backgrounds[name].livetime.to_value(u.s))
        ranking |= {name: (background, cut_flow) for name, background in backgrounds.items()}
        cut_flow.of_class = reading.owner
        loaded.sections.insert(index, (cut_flow, reading.section))
    loaded.cut_flows = [*of_livetime, *(cut_flow for cut_flow, _ in loaded.sections), *of_campaigns]
    for cut_flow in loaded.cut_flows:
        cut_flow.period = period.name or None

    _take_out_dead_time(share_left(known, first.cut_flow, loaded.cut_flows), observed, ranking)

    weights = {of_class.name: of_class.weight for of_class in period.classes}
    for name, seen in period.of_classes.items():
        livetime, events, cut_flow = observed[name]
        background, of_background = ranking.get(name, (None, cut_flow))
        part = Part(
            background,
            livetime,
            events,
            period=period.name,
            name=name,
            weight=period.weight * weights.get(name, 1.0),
            **_rate_keys(seen),
        )
        loaded.parts.append(part)
        doubts = check_sections(seen, of_background, [cut_flow, *of_campaigns])
        if period.name:
            doubts = [doubt._at(f"period {period.name!r}") for doubt in doubts]
        doubts += _check_part(part, cut_flow)
        loaded.mismatches += [doubt for doubt in doubts if doubt not in loaded.mismatches]
    return loaded


def _readings(period: Period, key: str) -> Iterator[_SectionToRead]:
    """List a period's "background" or "zerolag" sections: the shared one, then each class's."""
    seen = period.of_classes
    owners = [of_class.name for of_class in period.classes if getattr(of_class, key) is not None]
    if others := [name for name in seen if name not in owners]:
        yield _SectionToRead(period, getattr(period, key), others, None)
    for name in owners:
        yield _SectionToRead(seen[name], getattr(seen[name], key), [name], name)


def _with_background_livetime(period: Period, options: LoadOptions) -> tuple[Period, list[CutFlow]]:
    """For a search ranked by FAR, put the livetime of the background's files in its section.

    Such a search needs no more of a background than that.
    """
    section = period.background
    if not period.is_by_rate or section.file is None:
        return period, []
    source = replace(sources.event_source(period, section, options.side_files), box=options.box)
    options.hashes.begin(source.paths)
    livetime, cut_flow = read_livetime(source)
    stated = section.model_copy(update={"livetime": f"{float(livetime.to_value(u.s))!r} s"})
    return replace(period, background=stated), [cut_flow]


def _zerolags(
    period: Period, options: LoadOptions, seed: SeedSequence, chosen: ChosenTime | None = None
) -> dict[str, _Observed]:
    """Read or simulate each class's zero-lag. `chosen` takes the place of the config's time."""
    observed: dict[str, _Observed] = {}
    for reading in _readings(period, "zerolag"):
        section, source = reading.period.zerolag, reading.source(options)
        source = source if chosen is None else replace(source, chosen=chosen)
        events: dict[str, ZeroLag] = {}
        if section.file is not None and options.zerolag_events:
            events, cut_flow = read_zerolags(source)
            livetime = events[reading.classes[0]].livetime
        else:
            livetime, cut_flow = read_livetime(
                source if _needs_files_for_livetime(section, source) else replace(source, paths=[])
            )
        if section.file is None and section.simulated and options.zerolag_events:
            with located("zerolag"):
                law = sources.noise_law(period.simulation)
                noise = law.zerolag(livetime, reading.seed(seed, "zerolag"))
            events = dict.fromkeys(reading.classes, noise)
            simulated = _simulated_cut_flow("zerolag", len(noise), livetime, period)
            simulated.state.segments = cut_flow.state.segments
            simulated.state.unvetoed = cut_flow.state.unvetoed
            cut_flow = simulated
        for name in reading.classes:
            observed[name] = _Observed(livetime, events.get(name), cut_flow)
    return observed


def _needs_files_for_livetime(section: ZeroLagSection, source: EventSource) -> bool:
    """Say whether a zero-lag's files may give its livetime. Plain text never does."""
    if section.states_livetime:
        return False
    if not section.segments or section.livetime is not None:
        return True
    return any(format_of(Probe.of(path), source.request) != "text" for path in source.paths)


def _take_out_dead_time(
    left: float, observed: dict[str, _Observed], ranking: dict[str, tuple[Background, CutFlow]]
) -> None:
    """Shorten each class's livetimes by the time of known signals, and of vetoes in the slides."""

    def record(cut_flow: CutFlow, livetime: Quantity, share: float) -> None:
        cut_flow.livetime = float(livetime.to_value(u.s))
        cut_flow.note(f"{1 - share:.2%} of the livetime is taken out with the events in it")

    for name, (livetime, events, cut_flow) in observed.items():
        if name in ranking:
            background, of_background = ranking[name]
            if (share := share_left_in_slides(left, cut_flow, of_background)) < 1:
                ranking[name] = background._shortened(share), of_background
                record(of_background, background.livetime * share, share)
        if left < 1:
            events = None if events is None else events._shortened(left)
            observed[name] = _Observed(livetime * left, events, cut_flow)
            record(cut_flow, livetime * left, left)


def _backgrounds(
    reading: _SectionToRead,
    files: JobFiles,
    livetime: Quantity,
    options: LoadOptions,
    seed: SeedSequence,
) -> tuple[dict[str, Background], CutFlow]:
    """Read or simulate the background of each class that a section serves."""
    section, period = reading.section, reading.period
    if section.file is not None:
        return read_backgrounds(files, *_depths_for(options.users, livetime))
    with located("background"):
        law = sources.noise_law(period.simulation)
        background = law.background(str(section.livetime), reading.seed(seed, "background"))
    cut_flow = _simulated_cut_flow("background", background.count, background.livetime, period)
    return dict.fromkeys(reading.classes, background), cut_flow


def _depths_for(users: TestsByName, livetime: Quantity) -> tuple[Callable[[Quantity], Depths], str]:
    """How many events to keep for a background's livetime, and who to blame if too many.

    Only tests with an exact solution can do with the loudest alone.
    """
    solvable = {name: test and supporting(test, Solvable) for name, test in users.items()}
    needs_whole = " and ".join(name for name, test in solvable.items() if test is None)
    # Whatever the tests, the loudest events need their ranks.
    tests = [LoudestEventTest(), *filter(None, solvable.values())]

    def depths_for(background_livetime: Quantity) -> Depths:
        if needs_whole:
            return Depths()
        ratio = float(livetime / background_livetime)
        ranks = max(test.depth(ratio) for test in tests)
        origins = max(test.depth(ratio, _SLIDE_TAIL) for test in tests)
        return Depths(ranks, min(max(origins, _FEWEST_ORIGINS), ranks))

    return depths_for, needs_whole or "so long a background against so short a zero-lag"


def _rate_keys(period: Period) -> dict[str, Any]:
    """A part's `pipelines` and `far_cut`. With N pipelines, each rate is N times the file's."""
    rates, cut = sources.rates_of(period, period.zerolag), period.zerolag.far_cut
    if rates is None:
        return {}
    count = len(rates.columns)
    return {"pipelines": count, "far_cut": None if cut is None else as_event_rate(cut) * count}


def _check_part(part: Part, zerolag: CutFlow) -> list[Doubt]:
    """Check a part's zero-lag against its background."""
    if part.background is None:
        return []
    with located(zerolag.files[0] if zerolag.files else "zerolag"):
        doubts = check_events(part.background, part.livetime, part.zerolag)
    return [doubt._at(part._label) if part.period or part.name else doubt for doubt in doubts]


def _simulated_cut_flow(
    role: SectionRole, events: int, livetime: Quantity, period: Period
) -> CutFlow:
    return CutFlow(
        section=role,
        role=role,
        format="simulated",
        rows=events,
        events=events,
        livetime=livetime.to_value("s"),
        notes=[f"{period.simulation.noise} noise at {period.simulation.noise_rate}"],
    )


def ranked_as_network(period: Period) -> Period:
    """Rank by IFAR if the background is a PyCBC statmap of several detector combinations.

    This applies only if the config names the files and says nothing of their ranking.
    """
    background = period.background
    sections: list[EventKeys | InjectionsSection] = [background, period.zerolag, *period.injections]
    is_plain = not (
        period.is_by_rate
        or period.classes
        or background.where
        or any(section.statistic or section.combination for section in sections)
        or any(section.simulated and section.file is None for section in sections)
        or any(block.triggers for block in period.injections)
    )
    if not is_plain or not background.file or background.format not in (None, "pycbc"):
        return period
    probe = Probe.of(expand(background.file)[0])
    if not pycbc.recognises(probe, Request(role="background")):
        return period
    if len(pycbc.combinations_in(probe.path)) <= 1:
        return period
    return replace(period, zerolag=period.zerolag.model_copy(update={"ifar": [pycbc.NETWORK_IFAR]}))
