"""report.html: one page that needs no network."""

import base64
from importlib.resources import files

import jinja2

from estlimits._tools.rounding import plain_number
from estlimits.analysis.results import Results
from estlimits.config import to_toml
from estlimits.reporting import grids
from estlimits.reporting.tables.building import build_table, possible_extras

_CAPTIONS = {
    "limits-frequency": "Each limit against the frequency that turned its h_rss into distance.",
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


def report_html(results: Results, images: dict[str, bytes]) -> str:
    """`images` holds each figure as PNG."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = plain_number
    template = (
        files("estlimits.reporting").joinpath("report.html.jinja").read_text(encoding="utf-8")
    )
    return environment.from_string(template).render(
        results=results,
        table=build_table([results], classical=possible_extras(results)["classical"]),
        figures=[
            (name, _CAPTIONS[name], base64.b64encode(image).decode())
            for name, image in images.items()
        ],
        budget=grids.error_budget(results),
        scatter=grids.background_scatter(results),
        expected=grids.expected_limits(results),
        content=grids.detection_content(results),
        waveforms=grids.waveform_details(results),
        significances=grids.significances(
            results.tests, results.settings.fap_threshold, results.parts
        ),
        parts=grids.search_parts(results.parts),
        periods=grids.period_details(results),
        unranked=grids.unranked_means(results.parts),
        read=grids.what_was_read(results.inputs),
        config=to_toml(results.provenance.get("config", {})),
    )
