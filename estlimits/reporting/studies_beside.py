"""The studies that lie in a run's output folder, and whether each is about that run."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from estlimits._tools.records import from_plain
from estlimits.analysis.results import Results
from estlimits.readers.source import Account
from estlimits.reporting.folder import OutputFolder
from estlimits.studies import Study

_INPUT_SECTIONS = ("background", "zerolag", "injections", "class", "period", "simulation")
# These keys of [limit] change no study's meaning.
_IDLE_SETTINGS = ("seed", "accept")


@dataclass(frozen=True)
class StudyBeside:
    """`mismatch` says why it is not about this run's inputs, and is empty if it is.

    `other_settings` are the keys of [limit] in which it differs. `image` is its figure, as PNG.
    """

    study: Study
    image: bytes | None
    mismatch: str
    other_settings: list[str]


def studies_beside(results: Results, folder: OutputFolder) -> list[StudyBeside]:
    """Only files that estlimits wrote, and that nobody has changed since, are read."""
    found = []
    for name in folder.written():
        if not name.endswith(".json") or "/" in name or (content := folder.read(name)) is None:
            continue
        try:
            study = from_plain(Study, json.loads(content))
        except ValueError:  # the run's own JSON, or a later release's study
            continue
        image = folder.read(name.removesuffix(".json") + ".png")
        found.append(
            StudyBeside(study, image, _mismatch(study, results), _other_settings(study, results))
        )
    return found


def _mismatch(study: Study, results: Results) -> str:
    theirs, ours = study.provenance, results.provenance
    if "config" not in theirs or "config" not in ours:
        return "without a config for both, nothing shows that it had this run's inputs"
    for path, digest in theirs["sha256"].items():
        if path not in ours["sha256"]:
            return f"it read {path!r}, which this run did not"
        if digest != ours["sha256"][path]:
            return f"the file {path!r} changed between the study and this run"
    unused = () if any(_is_injections(account) for account in study.inputs) else ("injections",)
    their_keys, our_keys = (
        {
            path: value
            for path, value in _leaves(own["config"])
            if path[0] in _INPUT_SECTIONS and not set(unused) & set(path)
        }
        for own in (theirs, ours)
    )
    for path in their_keys | our_keys:
        if their_keys.get(path) != our_keys.get(path):
            return f"its config differs in `{'.'.join(path)}`"
    if _injection_files(study.inputs) not in (set(), _injection_files(results.inputs)):
        return "this run read more files of injections"
    if study.simulated and theirs["seed"] != ours["seed"]:
        return "its simulated input was drawn with another `limit.seed`"
    return ""


def _other_settings(study: Study, results: Results) -> list[str]:
    theirs, ours = (own.provenance.get("config", {}).get("limit", {}) for own in (study, results))

    def shown(value: object) -> str:
        return "unset" if value is None else f"`{json.dumps(value)}`"

    return [
        f"`limit.{key}` was {shown(theirs.get(key))} there, and is {shown(ours.get(key))} here"
        for key in theirs | ours
        if key not in _IDLE_SETTINGS and theirs.get(key) != ours.get(key)
    ]


def _leaves(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, (*path, str(key)))
    else:
        yield path, json.dumps(value)


def _is_injections(account: Account) -> bool:
    return account.section.startswith("injections")


def _injection_files(accounts: list[Account]) -> set[str]:
    return {path for account in filter(_is_injections, accounts) for path in account.files}
