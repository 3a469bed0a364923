"""report.html: one page that needs no network."""

import base64
from collections.abc import Sequence

import jinja2

from estlimits.analysis.results import Results, merged_doubts
from estlimits.config import to_toml
from estlimits.doubt_codes import CODES
from estlimits.doubts import accepted_codes
from estlimits.reporting import answer, grids
from estlimits.reporting.studies_beside import StudyBeside
from estlimits.reporting.tables.building import build_table, possible_extras
from estlimits.reporting.typesetting import Typesetter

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
# Any other figure stands with the limits.
_SECTION_OF_FIGURE = {
    "cumulative-rate": "zerolag",
    "cumulative-ifar": "zerolag",
    "efficiency": "sensitivities",
    "exclusion": "sensitivities",
    "trace": "errors",
}
_CAPTIONS = {
    "limits-frequency": "Each limit against the frequency that turned its h_rss into distance.",
    "limits-waveform": "Each waveform's limits, with those of campaigns in distance.",
    "limits-energy": "Each limit against the energy that a source radiates.",
    "exclusion": (
        "The limit in events a year, if every burst arrived with one amplitude. Points that rest "
        "on few found injections are left out."
    ),
    "cumulative-rate": (
        "The rate of events above each statistic, with the bands of noise alone and the "
        "thresholds of a detection."
    ),
    "cumulative-ifar": (
        "The number of events at or above each inverse false-alarm rate of the whole search, with "
        "the Poisson bands of noise alone. A zero-lag that reaches one of a test's thresholds is "
        "a detection."
    ),
    "efficiency": "The share of injections that would be a detection alone, with 68% intervals.",
    "trace": (
        "Each Robbins-Monro estimate as trials accumulate, over the exact limit where there is one."
    ),
}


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
        "beside_the_bound": grids.beside_the_bound,
        "png": lambda image: "data:image/png;base64," + base64.b64encode(image).decode(),
    }
    figures: dict[str, list[tuple[str, str, bytes]]] = {section: [] for section in _SECTIONS}
    for name, image in images.items():
        figures[_SECTION_OF_FIGURE.get(name, "limits")].append((name, _CAPTIONS[name], image))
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
        read=grids.what_was_read(results.inputs),
        config=to_toml(results.provenance.get("config", {})),
    )


def _grids(results: Results) -> dict[str, grids.Grid]:
    return {
        "periods": grids.period_limits(results),
        "expected": grids.expected_limits(results),
        "significances": grids.significances(results.tests, results.settings.fap_threshold),
        "tests": grids.test_details(results.tests, results.parts),
        "thresholds": grids.thresholds(results.parts),
        "levels": grids.sensitivities(results),
        "budget": grids.error_budget(results),
        "scatter": grids.background_scatter(results),
        "content": grids.detection_content(results),
        "parts": grids.search_parts(results.parts),
        "waveforms": grids.injection_counts(results),
    }


def _users_names(results: Results) -> list[str]:
    return [
        *results.settings.tests,
        *(summary.name for summary in results.waveforms),
        *(name for part in results.parts for name in (part.period, part.name) if name),
        *(path for account in results.inputs for path in account.files),
    ]
