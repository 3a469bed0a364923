"""What a config names, loaded; and the record of where it came from."""

import hashlib
import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from estlimits._tools.errors import InputError, located
from estlimits._tools.files import Hashes
from estlimits._tools.version import __version__
from estlimits.config import Config
from estlimits.config.loading import sections_in
from estlimits.config.periods import Period, is_closed, sign_of, stand_in_of
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.limits.criteria import fap_threshold_of
from estlimits.loading import sources
from estlimits.loading.analysed_time import check_vetoes
from estlimits.loading.campaigns import by_waveform
from estlimits.loading.overlaps import check_known, check_overlaps
from estlimits.loading.periods import LoadOptions, TestsByName, load_period
from estlimits.loading.populations import load_populations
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
from estlimits.significance.registry import Options, PlugIn, load_test

# A period that finds nothing keeps this much of the best one's weight.
_LEAST_SHARE = 1e-6


@dataclass(kw_only=True, eq=False)
class Inputs:
    """A config's search, tests and campaigns, with the cut flows and hashes of their files.

    `mismatches` are the doubts that come of setting one file against another. `reweighted` holds
    each waveform's signals, period by period, if they were needed to weight the periods by volume.
    """

    config: Config
    periods: list[Period]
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
    def sign(self) -> int:
        """Times the search's statistic, this gives the user's one."""
        return sign_of(self.periods)

    @property
    def simulated(self) -> list[str]:
        seen = [keys for period in self.periods for keys in period.of_classes.values()]
        parts = {
            "background": any(keys.background.simulated for keys in seen),
            "zerolag": self.search.zerolag is not None
            and any(keys.zerolag.simulated for keys in seen),
            "injections": bool(self.campaigns)
            and any(b.simulated for keys in seen for b in keys.injections),
        }
        return [part for part, is_simulated in parts.items() if is_simulated]

    @property
    def doubts(self) -> list[Doubt]:
        doubts = []
        if self.simulated:
            doubts.append(
                Doubt(
                    "simulated-input",
                    f"simulated input ({', '.join(self.simulated)}): these results are not "
                    "a measurement",
                )
            )
        from_files = {
            cut_flow.role for cut_flow in self.cut_flows if cut_flow.format != "simulated"
        }
        made_here = {cut_flow.role for cut_flow in self.cut_flows if cut_flow.format == "simulated"}
        if from_files & {"background", "injections"} and made_here & {"background", "injections"}:
            doubts.append(
                Doubt(
                    "partly-simulated",
                    "one of the background and the injections is simulated here and the other is "
                    "read, so their statistics must be on one scale; see statistic_scale and "
                    "threshold in [simulation]",
                    "either",
                )
            )
        doubts += self.mismatches
        recorded = self.config.provenance.sha256 if self.config.provenance else {}
        changed = [
            path for path, digest in self.hashes.items() if recorded.get(path, digest) != digest
        ]
        doubts += [
            Doubt(
                "changed-file",
                f"{path} has changed since this config was resolved: its SHA-256 differs",
            )
            for path in changed
        ]
        if self.config.provenance and self.config.provenance.version not in (None, __version__):
            doubts.append(
                Doubt(
                    "other-version",
                    f"this config was resolved by estlimits {self.config.provenance.version}; "
                    f"this is {__version__}",
                )
            )
        for cut_flow in self.cut_flows + self.side_files:
            doubts += [d._at(cut_flow.place) if cut_flow.place else d for d in cut_flow.doubts]
        return doubts

    @cached_property
    def provenance(self) -> dict[str, Any]:
        resolved = self.config.plain()
        resolved["limit"]["seed"] = self.seed
        resolved["provenance"] = {"version": __version__, "sha256": self.hashes}
        for key, section in sections_in(resolved):
            if key in ("background", "zerolag") and "file" in section:
                section["file"] = [str(path) for path in sources.expand(section["file"])]
        return {
            "version": __version__,
            "seed": self.seed,
            "sha256": self.hashes,
            "libraries": {"numpy": np.__version__, "scipy": scipy.__version__},
            "config": resolved,
        }

    def checkpoints(self, folder: Path | None) -> Checkpoints:
        """In a folder that only this config, seed, input and version can share."""
        return Checkpoints(folder and folder / _digest(self.provenance))


def job_folder(root: Path, config: Config, job: str) -> Path:
    """Where one command on one config keeps its drawn seed and its finished parts."""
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

    `folder` remembers a drawn seed, for a run that is resumed.
    `study_tests` take the place of the config's tests in setting how much background is kept.
    """
    limit = config.limit
    options = options_of(config)
    with located("limit.tests"):
        tests = {name: load_test(name, options, limit.plugin_path or ()) for name in limit.tests}
    seed = limit.seed
    if seed is None:
        seed = Checkpoints(folder).peek("seed")
        seed = secrets.randbelow(2**31) if seed is None else seed

    blocks = (config.population or []) if with_injections else []
    side_files = SideFiles()
    populations = load_populations(blocks, limit.cosmology, side_files)
    periods = config.periods
    users: TestsByName = dict(tests) if study_tests is None else study_tests
    closed_box = is_closed(periods)
    stand_in_of(periods)  # refuses a faulty one before the periods are read
    by_volume = limit.weights == "volume" and len(periods) > 1
    load_options = LoadOptions(
        seed=seed,
        users={"this study": None} if whole_background else users,
        zerolag_events=with_zerolag and not closed_box,
        box=sources.closed_box(periods) if closed_box else None,
        side_files=side_files,
        injections=with_injections or by_volume,
        workers=workers or Workers(),
        hashes=Hashes(),
        progress=progress,
    )
    loaded = [load_period(period, load_options) for period in periods]

    cut_flows = [cut_flow for one in loaded for cut_flow in one.cut_flows]
    check_vetoes(side_files, [flow for flow in cut_flows if flow.role == "zerolag"])
    files = [path for cut_flow in cut_flows + side_files.cut_flows for path in cut_flow.files]
    files += [
        test.source_file for test in tests.values() if isinstance(test, PlugIn) and test.source_file
    ]
    digests = {path: load_options.hashes.of(Path(path)) for path in dict.fromkeys(files)}
    for cut_flow in cut_flows:
        _refuse_copies(cut_flow, digests)
    mismatches = [doubt for one in loaded for doubt in one.mismatches]
    mismatches += check_overlaps(loaded, digests) + check_known(loaded)

    search = Search.of_parts(part for one in loaded for part in one.parts)
    for cut_flow in cut_flows:
        if cut_flow.role == "background" and cut_flow.format not in (
            "simulated",
            "livetime only",
        ):
            cut_flow.note(_slides_note(search))
    with located("limit.ifar_threshold"):
        fap_threshold = fap_threshold_of(limit.fap_threshold, limit.ifar_threshold, search.livetime)
    campaigns = by_waveform({one.period.name: one.campaigns for one in loaded}, search)
    reweighted = None
    if by_volume:
        population = population_of(config)
        reweighted = {campaign.name: population.reweight_each(campaign) for campaign in campaigns}
        search = with_volume_weights(search, campaigns, reweighted, fap_threshold, limit.prior)
        campaigns = [campaign.bound_to(search) for campaign in campaigns]
        for name, by_period in reweighted.items():
            reweighted[name] = [signals.on_scale_of(search) for signals in by_period]
    if limit.seed is None:
        Checkpoints(folder).keep("seed", seed)
    return Inputs(
        config=config,
        periods=periods,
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


def _slides_note(search: Search) -> str:
    slides = search._slides
    if isinstance(slides, NoSlides):
        return f"slides do not check the FAP, as {slides.reason}"
    return f"{slides.size:,} slides check the FAP"


def population_of(config: Config) -> UniformSources:
    return UniformSources.of(config.limit.energy, config.limit.cosmology)


def options_of(config: Config, prior: str | None = None) -> Options:
    limit, sign = config.limit, sign_of(config.periods)
    threshold = None if limit.tail_threshold is None else sign * limit.tail_threshold
    return Options(
        limit.k, prior or limit.prior, threshold, limit.pivot, limit.slope, limit.ceiling
    )


def _refuse_copies(cut_flow: CutFlow, digests: dict[str, str]) -> None:
    first_with: dict[str, str] = {}
    for path in cut_flow.state.filled:
        if (twin := first_with.setdefault(digests[path], path)) != path:
            raise InputError(
                f"{path}: it is a copy of {twin}, so its rows would count twice; list only one"
            )


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def with_volume_weights(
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
    if len(search._periods) == 1:
        return search
    reach = min(max(part._top for part in parts) for parts in search._periods.values())
    least = least_within(search, min(single_event_threshold(search, fap_threshold, prior), reach))
    years = np.array([parts[0]._years for parts in search._periods.values()])
    shares = np.zeros(len(years))
    for campaign in campaigns:
        volumes = np.zeros(len(years))
        for bound, signals in zip(campaign.periods, reweighted[campaign.name], strict=True):
            index = list(search._periods).index(bound.period)
            volumes[index] = signals.exposure[signals.statistic >= least].sum() / years[index]
        shares += volumes / (volumes.sum() or 1)
    if not shares.any():
        raise InputError('limit.weights = "volume" needs injections, some of which are found')
    shares = np.maximum(shares, _LEAST_SHARE * shares.max())
    weights = dict(zip(search._periods, shares / np.average(shares, weights=years), strict=True))
    return Search.of_parts(p._changed(weight=p.weight * weights[p.period]) for p in search.parts)
