"""What a targeted search's report.html holds."""

from collections.abc import Mapping

from estlimits._tools.printing import one_line
from estlimits.doubts import accepted_codes
from estlimits.reporting import shown_targets
from estlimits.reporting.figures.registry import TARGETED_FIGURES
from estlimits.reporting.page import Page, PageFigure, Section, page_html
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.tables.targeted import targeted_table
from estlimits.reporting.targeted import findings
from estlimits.reporting.targeted.captions import caption
from estlimits.reporting.targeted.methods import targeted_methods, void_limits
from estlimits.reporting.targeted.paper import UNTITLED
from estlimits.reporting.text import sentences
from estlimits.results.targeted import TargetedResults


def report_html(results: TargetedResults, images: Mapping[str, bytes]) -> str:
    """Make a search's report. `images` holds each figure as PNG, by its name."""
    marks = ["simulated"] if results.simulated else []
    verdict = sentences(findings.verdict(results)).plain
    alarms = [sentences([void_limits(results)]).plain]
    if results.settings.closed_box:
        marks.append("closed box")
        alarms.append(verdict)
        verdict = ""
    headline = [sentences(findings.medians(results)), sentences(findings.limits(results))]
    names = [
        *(target.name for target in results.targets),
        *(summary.name for summary in results.waveforms),
        *(limit.name for limit in results.populations),
    ]
    page = Page(
        title=one_line(results.title).strip() or UNTITLED,
        marks=marks,
        verdict=verdict,
        alarms=[alarm for alarm in alarms if alarm],
        headline=[text.plain for text in headline if text.plain],
        doubts=results._shown_doubts,
        sections=_sections(results, images),
        accepted=accepted_codes(results),
        read=shown_targets.what_was_read(results, every=True),
        provenance=results.provenance,
        users_names=names,
    )
    return page_html(page)


def _sections(results: TargetedResults, images: Mapping[str, bytes]) -> list[Section]:
    """Make the sections that lie between the warnings and the account of the inputs."""

    def figures_of(section: str) -> list[PageFigure]:
        return [
            PageFigure(name, caption(name, results).plain, image)
            for name, image in images.items()
            if TARGETED_FIGURES[name].section == section
        ]

    first_few = shown_targets.most_significant(results, every=False)
    significance = Section(
        key="significance",
        title="Significance",
        paragraphs=[] if first_few.rows else [sentences(findings.windows(results)).plain],
        tables={
            "tests": shown_targets.significances(results),
            "most-significant": first_few,
        },
        figures=figures_of("significance"),
    )
    sections = [significance]
    if results.waveforms:
        distances = Section(
            key="distances",
            title="Exclusion distances",
            tables={"medians": shown_targets.medians(results)},
            figures=figures_of("distances"),
        )
        sections += [distances, _limits(results)]
    paragraphs = [paragraph.plain for paragraph in targeted_methods(results).paragraphs]
    return [
        *sections,
        Section(key="method", title="Method", paragraphs=paragraphs),
        Section(key="targets", title="Targets", tables={"all": shown_targets.exclusions(results)}),
    ]


def _limits(results: TargetedResults) -> Section:
    """Show the limits on the sample, over captions that say what they presume."""
    paragraphs = [shown_targets.why_no_energy_limit(results)]
    tables = {}
    if any(limit.energy is not None for limit in results.energy_limits):
        note = targeted_table(results, TableOptions(errors=True)).caption.plain
        tables["energies"] = shown_targets.energy_limits(results)._replace(note=note)
    if results.populations:
        note = targeted_table(results, TableOptions(populations=True, errors=True)).caption.plain
        tables["fractions"] = shown_targets.fractions(results)._replace(note=note)
    return Section(key="limits", title="Limits on the sample", paragraphs=paragraphs, tables=tables)
