"""What a config names, loaded; and the record of where it came from."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.errors import InputError, located
from estlimits._tools.files import Hashes
from estlimits.config import Config
from estlimits.config.loading import sections_in
from estlimits.config.periods import Period, is_closed, sign_of, stand_in_of
from estlimits.config.targets import TargetedConfig
from estlimits.cut_flow import LIVETIME_ONLY, SIMULATED, CutFlow
from estlimits.doubts import Doubt
from estlimits.limits.criteria import fap_threshold_of
from estlimits.loading import sources
from estlimits.loading.analysed_time import check_vetoes
from estlimits.loading.campaigns import by_waveform
from estlimits.loading.overlaps import check_known, check_overlaps
from estlimits.loading.periods import LoadOptions, TestsByName, load_period
from estlimits.loading.populations import load_populations
from estlimits.loading.provenance import (
    check_provenance,
    check_simulated,
    choose_seed,
    hash_files,
    provenance_of,
)
from estlimits.loading.side_files import SideFiles
from estlimits.measurements import Search
from estlimits.measurements.campaign import BoundCampaign
from estlimits.measurements.search import NoSlides
from estlimits.parallel import Checkpoints, Workers
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.response.populations import Population
from estlimits.sensitivities.levels import least_within, single_event_threshold
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.registry import Options, load_test

# A period that finds nothing keeps this much of the best one's weight.
_LEAST_SHARE = 1e-6


@dataclass(kw_only=True, eq=False)
class Inputs:
    """A config's search, tests and campaigns, with the cut flows and hashes of their files.

    `mismatches` are the doubts that come of setting one file against another. `reweighted` holds
    each waveform's signals, period by period, if they were needed to weight the periods by volume.
    """

    config: Config
    seed: int
    fap_threshold: float
    tests: dict[str, ConsistencyTest]
    search: Search
    campaigns: list[BoundCampaign] = field(default_factory=list)
    reweighted: dict[str, list[WeightedInjections]] | None = None
    cut_flows: list[CutFlow]
    side_files: list[CutFlow]
    hashes: dict[str, str] = field(default_factory=dict)
    mismatches: list[Doubt] = field(default_factory=list)
    populations: list[Population] = field(default_factory=list)

    @property
    def periods(self) -> list[Period]:
        """The config's periods."""
        return self.config.periods

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that turns the search's statistic into the user's."""
        return sign_of(self.periods)

    @property
    def simulated(self) -> list[str]:
        """Those of "background", "zerolag" and "injections" that are used and are simulated."""
        views = [view for period in self.periods for view in period.of_classes.values()]
        blocks = [block for period in self.periods for block in period.injections]
        roles = []
        if any(view.background.simulated for view in views):
            roles.append("background")
        if self.search.zerolag is not None and any(view.zerolag.simulated for view in views):
            roles.append("zerolag")
        if self.campaigns and any(block.simulated for block in blocks):
            roles.append("injections")
        return roles

    @property
    def doubts(self) -> list[Doubt]:
        """All doubts on the inputs, except those that the campaigns carry."""
        doubts = self._check_simulated() + self.mismatches
        doubts += check_provenance(self.config.provenance, self.hashes)
        for cut_flow in self.cut_flows + self.side_files:
            if cut_flow.place:
                doubts += [doubt._at(cut_flow.place) for doubt in cut_flow.doubts]
            else:
                doubts += cut_flow.doubts
        return doubts

    def _check_simulated(self) -> list[Doubt]:
        """Doubt simulated inputs, and a mixture of simulated ones and ones from files."""
        doubts = check_simulated(self.simulated)
        compared = [flow for flow in self.cut_flows if flow.role in ("background", "injections")]
        is_made_here = [cut_flow.format == SIMULATED for cut_flow in compared]
        if any(is_made_here) and not all(is_made_here):
            message = (
                "one of the background and the injections is simulated here and the other is "
                "read, so their statistics must be on one scale; see statistic_scale and "
                "threshold in [simulation]"
            )
            doubts.append(Doubt("partly-simulated", message, "either"))
        return doubts

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """All that is needed to repeat the run: versions, seed, hashes and the resolved config."""
        resolved = self.config.plain()
        for key, section in sections_in(resolved):
            if key in ("background", "zerolag") and "file" in section:
                section["file"] = [str(path) for path in sources.expand(section["file"])]
        return provenance_of(resolved, self.seed, self.hashes)

    def checkpoints(self, folder: Path | None) -> Checkpoints:
        """Keep finished work in a subfolder that is for this config, seed, input and version."""
        if folder is None:
            return Checkpoints(None)
        return Checkpoints(folder / _digest(self.provenance))


def job_folder(root: Path, config: Config | TargetedConfig, job: str) -> Path:
    """Name the folder where one command on one config keeps its seed and its finished work."""
    return root / f".unfinished-{_digest([job, config.plain()])}"


def load_inputs(
    config: Config,
    folder: Path | None = None,
    *,
    with_zerolag: bool = True,
    with_injections: bool = True,
    whole_background: bool = False,
    study_tests: TestsByName | None = None,
    workers: Workers | None = None,
    progress: bool = False,
) -> Inputs:
    """Read and check all that a config names, and bind the injections to the search.

    `folder` remembers a drawn seed, for a run that is resumed. Of a background, only as many of
    the loudest events are kept as the config's tests need. `study_tests` take the place of those
    tests in this, and `whole_background` keeps every event.
    """
    limit = config.limit
    periods = config.periods
    tests = _load_tests(config)
    seed = choose_seed(limit.seed, folder)
    side_files = SideFiles()
    populations = []
    if with_injections and config.population:
        populations = load_populations(config.population, limit.cosmology, side_files)

    background_tests: TestsByName = dict(tests)
    if whole_background:
        background_tests = {"this study": None}
    elif study_tests is not None:
        background_tests = study_tests
    stand_in_of(periods)  # A faulty stand-in is refused before any period is read.
    box = sources.closed_box(periods) if is_closed(periods) else None
    weights_by_volume = limit.weights == "volume" and len(periods) > 1
    options = LoadOptions(
        seed=seed,
        tests=background_tests,
        with_zerolag_events=with_zerolag and box is None,
        with_injections=with_injections or weights_by_volume,
        box=box,
        side_files=side_files,
        workers=workers or Workers(),
        hashes=Hashes(),
        progress=progress,
    )
    loaded_periods = [load_period(period, options) for period in periods]

    parts = []
    cut_flows = []
    mismatches = []
    campaigns_by_period = {}
    for loaded in loaded_periods:
        parts += loaded.parts
        cut_flows += loaded.cut_flows
        mismatches += loaded.mismatches
        campaigns_by_period[loaded.period.name] = loaded.campaigns

    check_vetoes(side_files, [cut_flow for cut_flow in cut_flows if cut_flow.role == "zerolag"])
    digests = hash_files(cut_flows + side_files.cut_flows, tests, options.hashes)
    for cut_flow in cut_flows:
        _refuse_copies(cut_flow, digests)
    mismatches += check_overlaps(loaded_periods, digests)
    mismatches += check_known(loaded_periods)

    search = Search.of_parts(parts)
    _note_slides(search, cut_flows)
    with located("limit.ifar_threshold"):
        fap_threshold = fap_threshold_of(limit.fap_threshold, limit.ifar_threshold, search.livetime)
    campaigns = by_waveform(campaigns_by_period, search)

    reweighted = None
    if weights_by_volume:
        population = population_of(config)
        reweighted = {campaign.name: population.reweight_each(campaign) for campaign in campaigns}
        search = _with_volume_weights(search, campaigns, reweighted, fap_threshold, limit.prior)
        campaigns = [campaign.bound_to(search) for campaign in campaigns]
        for name, by_period in reweighted.items():
            reweighted[name] = [signals.on_scale_of(search) for signals in by_period]

    if limit.seed is None:
        Checkpoints(folder).keep("seed", seed)
    return Inputs(
        config=config,
        seed=seed,
        fap_threshold=fap_threshold,
        tests=tests,
        search=search,
        campaigns=campaigns if with_injections else [],
        reweighted=reweighted if with_injections else None,
        cut_flows=cut_flows,
        side_files=side_files.cut_flows,
        hashes=digests,
        mismatches=mismatches,
        populations=populations,
    )


def population_of(config: Config) -> UniformSources:
    """Build the population of sources that [limit] describes."""
    return UniformSources.of(config.limit.energy, config.limit.cosmology)


def options_of(config: Config, prior: str | None = None) -> Options:
    """Gather the tests' options from [limit]. `prior` takes the place of the config's."""
    limit = config.limit
    tail_threshold = None
    if limit.tail_threshold is not None:
        tail_threshold = sign_of(config.periods) * limit.tail_threshold
    return Options(
        k=limit.k,
        prior=prior or limit.prior,
        tail_threshold=tail_threshold,
        pivot=limit.pivot,
        slope=limit.slope,
        ceiling=limit.ceiling,
    )


def _load_tests(config: Config) -> dict[str, ConsistencyTest]:
    """Build the tests that [limit] names, whether built in or plug-ins."""
    options = options_of(config)
    plugin_path = config.limit.plugin_path or ()
    with located("limit.tests"):
        return {name: load_test(name, options, plugin_path) for name in config.limit.tests}


def _refuse_copies(cut_flow: CutFlow, digests: dict[str, str]) -> None:
    """Refuse a section that lists two files with the same rows."""
    first_with_digest: dict[str, str] = {}
    for path in cut_flow.state.filled:
        original = first_with_digest.setdefault(digests[path], path)
        if original != path:
            raise InputError(
                f"{path}: it is a copy of {original}, so its rows would count twice; list only one"
            )


def _note_slides(search: Search, cut_flows: Sequence[CutFlow]) -> None:
    """Note on each background that was read from files whether its slides check the FAP."""
    for cut_flow in cut_flows:
        if cut_flow.role != "background" or cut_flow.format in (SIMULATED, LIVETIME_ONLY):
            continue
        slides = search._slides
        if isinstance(slides, NoSlides):
            cut_flow.note(f"slides do not check the FAP, as {slides.reason}")
        elif slides.repeats:
            cut_flow.note(
                f"{slides.size:,} slides check the FAP; periods with fewer, down to "
                f"{slides.fewest:,}, go through their own again"
            )
        else:
            cut_flow.note(f"{slides.size:,} slides check the FAP")


def _with_volume_weights(
    search: Search,
    campaigns: Sequence[BoundCampaign],
    reweighted: Mapping[str, Sequence[WeightedInjections]],
    fap_threshold: float,
    prior: str,
) -> Search:
    """Weight each period by its sensitive volume, with a mean of 1 over the livetime.

    `search` has only its classes' weights. Volumes are taken where one event alone is a detection,
    or as near to that as the shortest background reaches. Each waveform has an equal say.
    """
    period_names = list(search._periods)
    if len(period_names) == 1:
        return search
    years = np.array([parts[0]._years for parts in search._periods.values()])
    reaches = [max(part._top for part in parts) for parts in search._periods.values()]
    threshold = min(single_event_threshold(search, fap_threshold, prior), min(reaches))
    least_statistic = least_within(search, threshold)

    shares = np.zeros(len(years))
    for campaign in campaigns:
        volumes = np.zeros(len(years))
        for bound, signals in zip(campaign.periods, reweighted[campaign.name], strict=True):
            index = period_names.index(bound.period)
            is_detected = signals.statistic >= least_statistic
            volumes[index] = signals.exposure[is_detected].sum() / years[index]
        if volumes.sum():
            shares += volumes / volumes.sum()
    if not shares.any():
        raise InputError('limit.weights = "volume" needs injections, some of which are found')

    shares = np.maximum(shares, _LEAST_SHARE * shares.max())
    shares /= np.average(shares, weights=years)
    weights = dict(zip(period_names, shares, strict=True))
    weighted = [part._changed(weight=part.weight * weights[part.period]) for part in search.parts]
    return Search.of_parts(weighted)


def _digest(value: Any) -> str:
    """Give a short hash of a value that JSON can hold, to name a folder."""
    text = json.dumps(value, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
