"""What a run records in order to be repeated, and the doubts on where its inputs came from."""

import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from estlimits._tools.files import Hashes
from estlimits._tools.version import __version__
from estlimits.config.schema import ProvenanceSection
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.parallel import Checkpoints
from estlimits.significance.registry import PlugIn


def provenance_of(config: dict[str, Any], seed: int, hashes: dict[str, str]) -> dict[str, Any]:
    """Gather the versions, the seed and the hashes, and add them to a config's keys too."""
    config["limit"]["seed"] = seed
    config["provenance"] = {"version": __version__, "sha256": hashes}
    return {
        "version": __version__,
        "seed": seed,
        "sha256": hashes,
        "libraries": {"numpy": np.__version__, "scipy": scipy.__version__},
        "config": config,
    }


def choose_seed(stated: int | None, folder: Path | None) -> int:
    """Take the config's seed, or else that of the run being resumed, or else draw one."""
    if stated is not None:
        return stated
    remembered: int | None = Checkpoints(folder).peek("seed")
    if remembered is not None:
        return remembered
    return secrets.randbelow(2**31)


def hash_files(
    cut_flows: Sequence[CutFlow], tests: Mapping[str, object], hashes: Hashes
) -> dict[str, str]:
    """Give the SHA-256 of each file that was read and of each plug-in's source, by its path."""
    paths = [path for cut_flow in cut_flows for path in cut_flow.files]
    for test in tests.values():
        if isinstance(test, PlugIn) and test.source_file:
            paths.append(test.source_file)
    return {path: hashes.of(Path(path)) for path in dict.fromkeys(paths)}


def check_simulated(roles: Sequence[str]) -> list[Doubt]:
    """Doubt a run in which the inputs of these roles are simulated."""
    if not roles:
        return []
    message = f"simulated input ({', '.join(roles)}): these results are not a measurement"
    return [Doubt("simulated-input", message)]


def check_provenance(recorded: ProvenanceSection | None, hashes: Mapping[str, str]) -> list[Doubt]:
    """Doubt the files and the version that differ from what a resolved config records."""
    if recorded is None:
        return []
    doubts = []
    for path, digest in hashes.items():
        if path in recorded.sha256 and recorded.sha256[path] != digest:
            message = f"{path} has changed since this config was resolved: its SHA-256 differs"
            doubts.append(Doubt("changed-file", message))
    if recorded.version not in (None, __version__):
        message = f"this config was resolved by estlimits {recorded.version}; this is {__version__}"
        doubts.append(Doubt("other-version", message))
    return doubts
