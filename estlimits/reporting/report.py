"""What an all-sky run's report.html holds, with the studies that lie beside the run."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from estlimits._tools.printing import one_line, plain_number
from estlimits._tools.records import from_plain
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt, accepted_codes
from estlimits.reporting import answer, detail_tables, shown_tables
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.page import Page, PageFigure, Section, page_html
from estlimits.reporting.tables.building import build_table, has_classical_limits
from estlimits.reporting.tables.model import TableModel
from estlimits.reporting.tables.options import TableOptions
from estlimits.response.recasting import doubts_of_populations
from estlimits.results.records import Recast, Results, far_sources, merged, period_names
from estlimits.studies import Study

_NEAR_TITLE = "Ranges and limits"
_OF_SOURCES = ("frequency", "energy")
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
    far = far_sources(results)
    table = _main_table(far) if far.limits else None
    doubts, other_doubts = _doubts_by_bearing(results)
    marks = []
    if results.simulated:
        marks.append("simulated")
    if results.settings.closed_box:
        marks.append("closed box")
    page = Page(
        title=table.title if table else one_line(results.title) or _NEAR_TITLE,
        marks=marks,
        verdict=answer.opening(results),
        alarms=answer.report_alarms(results),
        headline=answer.headline(results),
        doubts=doubts,
        sections=_sections(results, images, has_studies=bool(studies)),
        other_doubts=other_doubts,
        accepted=accepted_codes(results),
        read=detail_tables.what_was_read(results.inputs, results.side_files),
        read_tables={
            "parts": detail_tables.search_parts(results.parts),
            "waveforms": detail_tables.injection_counts(results),
        },
        provenance=results.provenance,
        users_names=_users_names(results),
    )
    return page_html(
        page,
        "report.html.jinja",
        table=table,
        plain_number=plain_number,
        better_test=answer.better_test_note(results),
        studies=studies,
        beside_the_bound=detail_tables.beside_the_bound,
        warnings=results.warnings,
    )


def _main_table(results: Results) -> TableModel:
    """Make the table of limits. The quoted test comes first, where a narrow screen shows it."""
    whole = build_table([results], TableOptions(classical=has_classical_limits(results)))
    # The expected limits have a table of their own.
    left_out = {"expected"}
    if results.settings.kind == "interval":
        left_out |= {"classical", "ratio"}
    columns = [column for column in whole.printed_columns if column.kind not in left_out]
    test = answer.chosen_test(results)
    columns.sort(key=lambda column: column.test != test and column.kind not in _OF_SOURCES)
    return build_table([results], TableOptions(columns=[column.key for column in columns]))


def _doubts_by_bearing(results: Results) -> tuple[list[Doubt], list[Doubt]]:
    """Set the doubts on comparison tests alone apart from those on the verdict and the headline."""
    quoted = answer.quoted_tests(results)
    # A doubt that several limits share is said once, for all of them.
    of_quoted = [doubt for doubt in results.doubts if doubt.test in quoted and doubt.waveform]
    shared = {replace(doubt, test=None) for doubt in of_quoted}
    # One doubt on a population speaks for all its tests, so its code shows whom it concerns.
    populations = [limit for limit in results.populations if limit.test in quoted]
    codes = {doubt.code for limit in populations for doubt in limit.doubts}
    of_comparisons = {
        doubt for doubt in doubts_of_populations(results.populations) if doubt.code not in codes
    }
    for doubt in results.doubts:
        if doubt.test not in (None, *quoted) and replace(doubt, test=None) not in shared:
            of_comparisons.add(doubt)
    bearing = [doubt for doubt in results.doubts if doubt not in of_comparisons]
    others = [doubt for doubt in results.doubts if doubt in of_comparisons]
    names = [summary.name for summary in results.waveforms]
    return merged(bearing, names), merged(others, names)


def _sections(results: Results, images: dict[str, bytes], has_studies: bool) -> list[Section]:
    """Make the sections that lie between the warnings and the account of the inputs."""

    def figures_of(section: str) -> list[PageFigure]:
        return [
            PageFigure(name, FIGURES[name].caption(results).plain, image)
            for name, image in images.items()
            if FIGURES[name].section == section
        ]

    far = far_sources(results)
    model = shown_tables.detailed_model(far)
    limits = Section(
        key="limits",
        title=results.settings.what.capitalize() if far.limits else _NEAR_TITLE,
        paragraphs=[answer.which_to_quote(results) if far.limits or results.populations else ""],
        has_own_markup=bool(far.limits),
        tables={
            "ranges": shown_tables.ranges(results),
            "populations": shown_tables.population_limits(Recast.of(results)),
            "periods": shown_tables.period_limits(model),
            "expected": shown_tables.expected_limits(model, results.settings.kind),
        },
        figures=figures_of("limits") if far.limits else [],
    )
    zerolag = Section(
        key="zerolag",
        title="Events and thresholds",
        paragraphs=[answer.verdict_sentence(results.verdict, len(results.tests))],
        tables={
            "events": shown_tables.loudest_events(
                results.loudest_events, results.parts, every=True
            ),
            "significances": detail_tables.significances(results.tests, results.verdict),
            "tests": detail_tables.test_details(results.tests),
            "thresholds": detail_tables.thresholds(results.parts),
        },
        figures=figures_of("zerolag"),
    )
    sensitivities = Section(
        key="sensitivities",
        title="Sensitivities",
        tables={
            "levels": shown_tables.sensitivities(model, period_names(results.parts)),
            "near-levels": shown_tables.near_sensitivities(results),
        },
        figures=figures_of("sensitivities"),
    )
    sections = [limits, zerolag, sensitivities]
    if any(limit.status == "ok" for limit in far.limits):
        errors = Section(
            key="errors",
            title="Uncertainties",
            tables={
                "budget": detail_tables.error_budget(far),
                "scatter": detail_tables.background_scatter(far),
                "content": detail_tables.detection_content(far),
            },
            figures=figures_of("errors"),
        )
        sections.append(errors)
    sections.append(Section(key="studies", title="Studies", has_own_markup=has_studies))
    return sections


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
