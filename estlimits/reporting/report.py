"""report.html: one page that needs no network, with the studies that lie beside the run."""

import base64
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2

from estlimits._tools.records import from_plain
from estlimits.config import to_toml
from estlimits.cut_flow import CutFlow
from estlimits.doubt_codes import CODES
from estlimits.doubts import accepted_codes
from estlimits.reporting import answer, detail_tables
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.tables.building import build_table, possible_extras
from estlimits.reporting.typesetting import Typesetter
from estlimits.results.records import Recast, Results, merged_doubts
from estlimits.studies import Study

_SECTIONS = {
    "warnings": "Warnings",
    "limits": "Upper limits",
    "zerolag": "Events and thresholds",
    "sensitivities": "Sensitivities",
    "errors": "Uncertainties",
    "studies": "Studies",
    "read": "What was read",
    "provenance": "Provenance",
}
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


def report_html(results: Results, images: dict[str, bytes], studies: Sequence[StudyBeside]) -> str:
    """`images` holds each figure as PNG."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("estlimits.reporting", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "typeset": Typesetter(_users_names(results)),
        "beside_the_bound": detail_tables.beside_the_bound,
        "png": lambda image: "data:image/png;base64," + base64.b64encode(image).decode(),
    }
    figures: dict[str, list[tuple[str, str, bytes]]] = {section: [] for section in _SECTIONS}
    for name, image in images.items():
        figures[FIGURES[name].section].append((name, FIGURES[name].caption, image))
    shown = _grids(results)
    holds_something = {
        "warnings": results.doubts,
        "zerolag": results.tests or shown["thresholds"].rows or figures["zerolag"],
        "sensitivities": shown["levels"].rows or figures["sensitivities"],
        "errors": answer.chosen_test(results),
        "studies": studies,
    }
    return environment.get_template("report.html.jinja").render(
        results=results,
        contents={key: title for key, title in _SECTIONS.items() if holds_something.get(key, True)},
        headline=answer.headline(results),
        alarms=answer.alarms(results),
        better_test=answer.better_test_note(results),
        verdict=results.tests and answer.verdict(results.tests, results.settings.fap_threshold),
        doubts=merged_doubts(results),
        accepted=accepted_codes(results),
        codes=CODES,
        table=build_table([results], classical=possible_extras(results)["classical"]),
        grids=shown,
        figures=figures,
        studies=studies,
        read=detail_tables.what_was_read(results.inputs, results.side_files),
        config=to_toml(results.provenance.get("config", {})),
    )


def _grids(results: Results) -> dict[str, detail_tables.DetailTable]:
    return {
        "periods": detail_tables.period_limits(results),
        "expected": detail_tables.expected_limits(results),
        "significances": detail_tables.significances(results.tests, results.settings.fap_threshold),
        "populations": detail_tables.population_limits(Recast.of(results)),
        "events": detail_tables.loudest_events(results.loudest_events, results.parts),
        "tests": detail_tables.test_details(results.tests, results.parts),
        "thresholds": detail_tables.thresholds(results.parts),
        "levels": detail_tables.sensitivities(results),
        "budget": detail_tables.error_budget(results),
        "scatter": detail_tables.background_scatter(results),
        "content": detail_tables.detection_content(results),
        "parts": detail_tables.search_parts(results.parts),
        "waveforms": detail_tables.injection_counts(results),
    }


def _users_names(results: Results) -> list[str]:
    return [
        *results.settings.tests,
        *(summary.name for summary in results.waveforms),
        *(name for part in results.parts for name in (part.period, part.name) if name),
        *(path for cut_flow in results.inputs + results.side_files for path in cut_flow.files),
        *(text for one in results.populations for text in (one.name, one.waveform)),
        *(event.known for event in results.loudest_events if event.known),
    ]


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
    unused = () if any(_is_injections(cut_flow) for cut_flow in study.inputs) else ("injections",)
    their_keys, our_keys = (
        {
            path: value
            for path, value in _leaves(provenance["config"])
            if path[0] in _INPUT_SECTIONS and not set(unused) & set(path)
        }
        for provenance in (theirs, ours)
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
    theirs, ours = (one.provenance.get("config", {}).get("limit", {}) for one in (study, results))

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


def _is_injections(cut_flow: CutFlow) -> bool:
    return cut_flow.section.startswith("injections")


def _injection_files(cut_flows: list[CutFlow]) -> set[str]:
    return {path for cut_flow in filter(_is_injections, cut_flows) for path in cut_flow.files}
