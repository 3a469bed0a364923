"""What a run saves and prints."""

from estlimits.config import to_toml
from estlimits.doubts import Doubt
from estlimits.reporting import answer, detail_tables, shown_tables
from estlimits.reporting.detail_tables import DetailTable
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.kinds.base import Answer, Context, Files, Presentation
from estlimits.reporting.kinds.run_folder import PAPER, REPORT, has_converged, kept_files, run_files
from estlimits.reporting.paper_tables import macros, population_table, waveform_tables
from estlimits.reporting.report import report_html, studies_beside
from estlimits.reporting.sample_paper import sample_paper
from estlimits.reporting.tables import table
from estlimits.reporting.tables.building import build_table
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.text import energy_text, percent_text
from estlimits.response.record import RESPONSE_NAME
from estlimits.results import storage
from estlimits.results.records import Recast, Results, far_sources, merged_doubts, period_names


class RunPresentation(Presentation[Results]):
    """Presents a run's limits, with all that a paper and its reviewers need."""

    def context(self, details: bool) -> Context:
        results = self.result
        lines = detail_tables.what_was_read(results.inputs, results.side_files)
        unranked = sum(summary.unranked for summary in results.waveforms)
        if unranked:
            why = detail_tables.unranked_means(results.parts)
            lines.append(f"{unranked:,} recovered injections are {why}, and count as missed")
        far = far_sources(results)
        return Context(
            title=results.title,
            lines=lines,
            tables=self._context_tables(details),
            assumptions=build_table([far], TableOptions()).caption.plain if far.limits else "",
        )

    def _context_tables(self, details: bool) -> list[DetailTable]:
        results = self.result
        far = far_sources(results)
        model = shown_tables.detailed_model(far)
        tables = [
            shown_tables.loudest_events(results.loudest_events, results.parts, every=details),
            detail_tables.significances(results.tests, results.verdict),
        ]
        if details:
            tables += [
                detail_tables.test_details(results.tests),
                detail_tables.search_parts(results.parts),
                detail_tables.thresholds(results.parts),
                shown_tables.sensitivities(model, period_names(results.parts)),
                shown_tables.near_sensitivities(results),
                shown_tables.period_limits(model),
                detail_tables.error_budget(far),
                detail_tables.background_scatter(far),
            ]
        tables.append(shown_tables.expected_limits(model, results.settings.kind))
        return tables

    def doubts(self) -> list[Doubt]:
        return merged_doubts(self.result)

    def answer(self) -> Answer:
        results = self.result
        far = far_sources(results)
        ranges = shown_tables.ranges(results)
        populations = shown_tables.population_limits(Recast.of(results))
        if not far.limits:
            return Answer(
                heading=ranges.title,
                verdict=answer.run_verdict(results),
                table=ranges,
                more_tables=[populations],
                alarms=answer.alarms(results),
            )
        model = build_table([far], TableOptions())
        what = results.settings.what.capitalize()
        confidence = percent_text(results.settings.confidence).plain
        return Answer(
            advice=answer.better_test_note(results),
            heading=f"{what} at {confidence} confidence, in {model.unit.plain}",
            verdict=answer.run_verdict(results),
            about=self._about_energy(far),
            table=shown_tables.limits(model),
            more_tables=[ranges, populations],
            alarms=answer.alarms(results),
        )

    @staticmethod
    def _about_energy(results: Results) -> str:
        """Say what the sources radiate, unless every campaign is in distance."""
        waveforms = results.waveforms
        energy = results.settings.energy
        source = "Each source"
        if any(summary.in_distance for summary in waveforms):
            source += " injected in amplitude"
        if any(summary.energy is not None for summary in waveforms):
            return f"{source} radiates the energy E_GW of its row."
        if energy is None:
            return ""
        return f"{source} radiates {energy_text(energy).plain}."

    @property
    def is_converged(self) -> bool:
        return has_converged(self.result)

    def files(self, output: OutputFolder, with_report: bool) -> Files:
        results = self.result
        kept = kept_files(output)
        contents = _report_contents(results, output) if with_report else {}
        for name, text in self._texts().items():
            contents[name] = text.encode()
        written = {name: content for name, content in contents.items() if name not in kept}
        contents[PAPER] = sample_paper(results, written).encode()
        return run_files(results, contents, output, kept)

    def _texts(self) -> dict[str, str]:
        """Make the run's tables, methods, response and config, by the names of their files."""
        results = self.result
        texts = {
            "limits.csv": table(results, "csv", errors=True),
            **waveform_tables(results),
            "methods.tex": table(results, "methods"),
            "methods.bib": table(results, "bib"),
            "macros.tex": macros(results),
        }
        if results.loudest_events:
            texts["events.csv"] = table(results, "csv", events=True)
            texts["events.tex"] = table(results, "latex", events=True)
        if results.populations:
            texts["populations.csv"] = table(results, "csv", errors=True, populations=True)
            texts["populations.tex"] = population_table(results)
        if results.response is not None:
            texts[RESPONSE_NAME] = results.response.to_json()
        if "config" in results.provenance:
            texts["resolved.toml"] = to_toml(results.provenance["config"])
        return texts


def refreshed_report(output: OutputFolder) -> dict[str, bytes]:
    """Make the report of the folder's run anew, unless the user has changed it or the results."""
    if not all(output.read(name) for name in (REPORT, storage.JSON_NAME, storage.HDF5_NAME)):
        return {}
    results = storage.load(output.path)
    if not isinstance(results, Results):  # a study is never of a targeted search
        return {}
    contents = _report_contents(results, output)
    return {REPORT: contents[REPORT]}


def _report_contents(results: Results, output: OutputFolder) -> dict[str, bytes]:
    """Draw the figures and make the report, by the names of their files."""
    # matplotlib is slow to import.
    from estlimits.reporting.figures.files import image_files, run_images

    images = run_images(results, FIGURES)
    contents = image_files(images)
    pngs = {name: by_suffix["png"] for name, by_suffix in images.items()}
    contents[REPORT] = report_html(results, pngs, studies_beside(results, output)).encode()
    return contents
