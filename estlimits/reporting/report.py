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
from estlimits.reporting import answer, detail_tables, shown_tables
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.tables.building import build_table, has_classical_limits
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.typesetting import Typesetter
from estlimits.results.records import Recast, Results, merged_doubts, period_names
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
    """A study that lies in a run's folder.

    `mismatch` says why it is not about this run's inputs, and is empty if it is.
    `other_settings` are the keys of [limit] in which it differs. `image` is its figure, as PNG.
    """

    study: Study
    image: bytes | None
    mismatch: str
    other_settings: list[str]


def report_html(results: Results, images: dict[str, bytes], studies: Sequence[StudyBeside]) -> str:
    """Make a run's report. `images` holds each figure as PNG, by its name."""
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
        verdict=answer.verdict_sentence(results.verdict, len(results.tests)),
        doubts=merged_doubts(results),
        accepted=accepted_codes(results),
        codes=CODES,
        table=build_table([results], TableOptions(classical=has_classical_limits(results))),
        grids=shown,
        figures=figures,
        studies=studies,
        read=detail_tables.what_was_read(results.inputs, results.side_files),
        config=to_toml(results.provenance.get("config", {})),
    )


def _grids(results: Results) -> dict[str, detail_tables.DetailTable]:
    """Make every table but the main one, by its id in the page."""
    model = shown_tables.detailed_model(results)
    return {
        "periods": shown_tables.period_limits(model),
        "expected": shown_tables.expected_limits(model, results.settings.kind),
        "significances": detail_tables.significances(results.tests, results.verdict),
        "populations": shown_tables.population_limits(Recast.of(results)),
        "events": shown_tables.loudest_events(results.loudest_events, results.parts, every=True),
        "tests": detail_tables.test_details(results.tests, results.parts),
        "thresholds": detail_tables.thresholds(results.parts),
        "levels": shown_tables.sensitivities(model, period_names(results.parts)),
        "budget": detail_tables.error_budget(results),
        "scatter": detail_tables.background_scatter(results),
        "content": detail_tables.detection_content(results),
        "parts": detail_tables.search_parts(results.parts),
        "waveforms": detail_tables.injection_counts(results),
    }


def _users_names(results: Results) -> list[str]:
    """List the names that the user chose, which must not be typeset."""
    names: list[str | None] = [*results.settings.tests]
    names += [summary.name for summary in results.waveforms]
    for part in results.parts:
        names += [part.period, part.name]
    for cut_flow in results.inputs + results.side_files:
        names += cut_flow.files
    for limit in results.populations:
        names += [limit.name, limit.waveform]
    names += [event.known for event in results.loudest_events]
    return [name for name in names if name]


def studies_beside(results: Results, folder: OutputFolder) -> list[StudyBeside]:
    """Find the studies in a run's folder that estlimits wrote, and nobody has changed since."""
    found = []
    for name in folder.written():
        if not name.endswith(".json") or "/" in name:
            continue
        content = folder.read(name)
        if content is None:
            continue
        try:
            study = from_plain(Study, json.loads(content))
        except ValueError:  # the run's own JSON, or a later release's study
            continue
        beside = StudyBeside(
            study=study,
            image=folder.read(name.removesuffix(".json") + ".png"),
            mismatch=_mismatch(study, results),
            other_settings=_other_settings(study, results),
        )
        found.append(beside)
    return found


def _mismatch(study: Study, results: Results) -> str:
    """Say why a study is not about a run's inputs; empty if it is."""
    of_study = study.provenance
    of_run = results.provenance
    if "config" not in of_study or "config" not in of_run:
        return "without a config for both, nothing shows that it had this run's inputs"
    for path, digest in of_study["sha256"].items():
        if path not in of_run["sha256"]:
            return f"it read {path!r}, which this run did not"
        if digest != of_run["sha256"][path]:
            return f"the file {path!r} changed between the study and this run"
    with_injections = any(cut_flow.role == "injections" for cut_flow in study.inputs)
    study_keys = _input_keys(of_study["config"], with_injections)
    run_keys = _input_keys(of_run["config"], with_injections)
    for path in study_keys | run_keys:
        if study_keys.get(path) != run_keys.get(path):
            return f"its config differs in `{'.'.join(path)}`"
    study_files = _injection_files(study.inputs)
    if study_files and study_files != _injection_files(results.inputs):
        return "this run read more files of injections"
    if study.simulated and of_study["seed"] != of_run["seed"]:
        return "its simulated input was drawn with another `limit.seed`"
    return ""


def _input_keys(config: dict[str, Any], with_injections: bool) -> dict[tuple[str, ...], str]:
    """Gather the values of a config that describe its inputs, by the path of each key."""
    values = {}
    for path, value in _leaves(config):
        if path[0] in _INPUT_SECTIONS and (with_injections or "injections" not in path):
            values[path] = value
    return values


def _other_settings(study: Study, results: Results) -> list[str]:
    """Describe each key of [limit] in which a study differs from a run."""
    of_study = study.provenance.get("config", {}).get("limit", {})
    of_run = results.provenance.get("config", {}).get("limit", {})

    def shown(value: object) -> str:
        return "unset" if value is None else f"`{json.dumps(value)}`"

    differences = []
    for key in of_study | of_run:
        there = of_study.get(key)
        here = of_run.get(key)
        if key not in _IDLE_SETTINGS and there != here:
            differences.append(f"`limit.{key}` was {shown(there)} there, and is {shown(here)} here")
    return differences


def _leaves(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
    """Give each value of a config as JSON, after its path of keys. Blocks are numbered."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, (*path, str(key)))
    else:
        yield path, json.dumps(value)


def _injection_files(cut_flows: list[CutFlow]) -> set[str]:
    files = set()
    for cut_flow in cut_flows:
        if cut_flow.role == "injections":
            files.update(cut_flow.files)
    return files
