"""What a config names, loaded; and the record of where it came from."""

import hashlib
import json
import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from astropy.units import Quantity

from estlimits._tools.errors import InputError, located
from estlimits._tools.files import Hashes
from estlimits._tools.seeds import branch
from estlimits._tools.version import __version__
from estlimits.analysis import sources
from estlimits.analysis.campaigns import NamedCampaign, load_campaigns
from estlimits.analysis.consistency import check_sections
from estlimits.checks import check_campaign
from estlimits.checks.events import check_events
from estlimits.config import Config
from estlimits.config.schema import LivetimeSegments
from estlimits.doubts import Doubt
from estlimits.measurements import Background, Search, ZeroLag
from estlimits.parallel import Checkpoints
from estlimits.readers.events.reading import (
    EventSource,
    read_background,
    read_livetime,
    read_zerolag,
)
from estlimits.readers.source import Account
from estlimits.significance.protocols import ConsistencyTest, Solvable, offered
from estlimits.significance.registry import Options, PlugIn, load_test


@dataclass(kw_only=True, eq=False)
class Inputs:
    config: Config
    seed: int
    tests: dict[str, ConsistencyTest]
    search: Search
    campaigns: list[NamedCampaign] = field(default_factory=list)
    accounts: list[Account]
    hashes: dict[str, str] = field(default_factory=dict)
    mismatches: list[Doubt] = field(default_factory=list)

    @property
    def simulated(self) -> list[str]:
        parts = {
            "background": self.config.background.simulated,
            "zerolag": self.search.zerolag is not None and self.config.zerolag.simulated,
            "injections": bool(self.campaigns) and any(b.simulated for b in self.config.injections),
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
            account.section.partition("[")[0]
            for account in self.accounts
            if account.format != "simulated"
        }
        made_here = {
            account.section.partition("[")[0]
            for account in self.accounts
            if account.format == "simulated"
        }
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
        return doubts + [doubt for account in self.accounts for doubt in account.doubts]

    @cached_property
    def provenance(self) -> dict[str, Any]:
        resolved = self.config.plain()
        resolved["limit"]["seed"] = self.seed
        resolved["provenance"] = {"version": __version__, "sha256": self.hashes}
        for section in ("background", "zerolag"):
            if "file" in resolved[section]:
                resolved[section]["file"] = [
                    str(path) for path in sources.expand(resolved[section]["file"])
                ]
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
    deepest_k: int | None = None,
    progress: bool = False,
) -> Inputs:
    """`folder` remembers a drawn seed, for a run that is resumed."""
    limit = config.limit
    options = options_of(config)
    with located("limit.tests"):
        tests = {name: load_test(name, options, limit.plugin_path or ()) for name in limit.tests}
    seed = limit.seed
    if seed is None:
        seed = Checkpoints(folder).peek("seed")
        seed = secrets.randbelow(2**31) if seed is None else seed

    hashes = Hashes(early=sources.expand(config.background.file or []))
    source = sources.event_source(config, config.background)
    if config.background.file is not None:
        # The other sections take their statistic from this one, so a slip in it is named first.
        source.statistic_in(source.tables[0])
    zerolag, livetime, accounts = _zerolag(config, seed, with_zerolag)
    if isinstance(config.zerolag.livetime, LivetimeSegments):
        accounts[0].files.append(config.zerolag.livetime.segments)
    campaigns, campaign_accounts = (
        load_campaigns(config, seed, accounts[0].segments) if with_injections else ([], [])
    )
    deciding = (
        list(tests.items())
        if deepest_k is None
        else [("est", load_test("est", Options(deepest_k)))]
    )
    background, account = _background(
        config,
        source,
        seed,
        livetime,
        [("this study", None)] if whole_background else deciding,
        progress,
    )
    accounts = [account, *accounts, *campaign_accounts]
    mismatches = check_sections(config, account, accounts[1:])
    with located(accounts[1].files[0] if accounts[1].files else "zerolag"):
        mismatches += check_events(background, livetime, zerolag)
    for campaign in campaigns:
        with located(campaign.label):
            faults = check_campaign(campaign.injections, background, livetime)
        campaign.doubts[:0] = [replace(doubt, waveform=campaign.name) for doubt in faults]
    files = [path for account in accounts for path in account.files]
    files += [
        test.source_file for test in tests.values() if isinstance(test, PlugIn) and test.source_file
    ]
    digests = {path: hashes.of(Path(path)) for path in dict.fromkeys(files)}
    for account in accounts:
        _refuse_copies(account, digests)
    if limit.seed is None:
        Checkpoints(folder).keep("seed", seed)
    return Inputs(
        config=config,
        seed=seed,
        tests=tests,
        search=Search(background, livetime, zerolag),
        campaigns=campaigns,
        accounts=accounts,
        hashes=digests,
        mismatches=mismatches,
    )


def options_of(config: Config, prior: str | None = None) -> Options:
    limit = config.limit
    threshold = None if limit.tail_threshold is None else config.sign * limit.tail_threshold
    return Options(limit.k, prior or limit.prior, threshold)


def _refuse_copies(account: Account, digests: dict[str, str]) -> None:
    first_with: dict[str, str] = {}
    for path in account.filled:
        if (twin := first_with.setdefault(digests[path], path)) != path:
            raise InputError(
                f"{path}: it is a copy of {twin}, so its rows would count twice; list only one"
            )


def _zerolag(
    config: Config, seed: int, with_events: bool
) -> tuple[ZeroLag | None, Quantity, list[Account]]:
    section = config.zerolag
    if section.file is not None and with_events:
        zerolag, account = read_zerolag(sources.event_source(config, section))
        return zerolag, zerolag.livetime, [account]
    if not isinstance(section.livetime, str | LivetimeSegments):
        livetime, account = read_livetime(sources.event_source(config, section))
        return None, livetime, [account]
    livetime = sources.stated_livetime(section)
    if not (section.simulated and with_events):
        return (
            None,
            livetime,
            [Account(section="zerolag", format="livetime only", livetime=livetime.to_value("s"))],
        )
    with located("zerolag"):
        zerolag = sources.noise_law(config.simulation).zerolag(livetime, branch(seed, "zerolag"))
    return zerolag, livetime, [_simulated_account("zerolag", len(zerolag), livetime, config)]


def _background(
    config: Config,
    source: EventSource,
    seed: int,
    livetime: Quantity,
    users: Sequence[tuple[str, Any]],
    progress: bool,
) -> tuple[Background, Account]:
    """`users` are the named tests that will look at it; only solvable tests can do with its top."""
    section = config.background
    if section.file is None:
        with located("background"):
            background = sources.noise_law(config.simulation).background(
                str(section.livetime), branch(seed, "background")
            )
        return background, _simulated_account(
            "background", background.count, background.livetime, config
        )
    solvable = {name: offered(test, Solvable) for name, test in users}
    needs_whole = [name for name, test in solvable.items() if test is None]

    def depth_for(background_livetime: Quantity) -> float:
        ratio = float(livetime / background_livetime)
        return max(math.inf if test is None else test.depth(ratio) for test in solvable.values())

    who = " and ".join(needs_whole) or "so long a background against so short a zero-lag"
    return read_background(source, depth_for, who, progress)


def _simulated_account(section: str, events: int, livetime: Quantity, config: Config) -> Account:
    notes = [f"{config.simulation.noise} noise at {config.simulation.noise_rate}"]
    return Account(
        section=section,
        format="simulated",
        rows=events,
        events=events,
        livetime=livetime.to_value("s"),
        notes=notes,
    )


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
