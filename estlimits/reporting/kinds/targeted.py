"""What a targeted search saves and prints."""

from dataclasses import replace

from estlimits.config import to_toml
from estlimits.doubts import Doubt
from estlimits.reporting import answer, clauses, shown_targets
from estlimits.reporting.figures.registry import TARGETED_FIGURES
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.kinds.base import Answer, Context, Files, Presentation
from estlimits.reporting.kinds.run_folder import PAPER, REPORT, has_converged, kept_files, run_files
from estlimits.reporting.tables import latex, table
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.tables.targeted import targeted_table
from estlimits.reporting.targeted.paper import sample_paper
from estlimits.reporting.targeted.report import report_html
from estlimits.reporting.text import percent_text
from estlimits.results.targeted import TargetedResults


class TargetedPresentation(Presentation[TargetedResults]):
    """Presents a targeted search's significance, and any exclusion distances and limits."""

    def context(self, details: bool) -> Context:
        results = self.result
        tables = [shown_targets.most_significant(results, every=details)]
        assumptions = ""
        if results.waveforms:
            tables.append(shown_targets.significances(results))
            if details:
                tables.append(shown_targets.exclusions(results))
        if self._has_limits:
            tables.append(shown_targets.medians(results))
        if self._has_energy_limits:
            assumptions = targeted_table(results, TableOptions()).caption.plain
        elif results.populations:
            assumptions = targeted_table(results, TableOptions(populations=True)).caption.plain
        return Context(
            title=results.title,
            lines=shown_targets.what_was_read(results, every=details),
            tables=tables,
            assumptions=assumptions,
        )

    def doubts(self) -> list[Doubt]:
        return self.result._shown_doubts

    def answer(self) -> Answer:
        results = self.result
        verdict = answer.verdict_sentence(results.verdict, len(results.tests), "The sample")
        if not results.waveforms:
            tests = shown_targets.significances(results)
            shown = tests if tests.rows else None
            return Answer(
                heading=tests.title, table=shown, conclusion=verdict, alarms=self._alarms()
            )
        if not self._has_limits:
            medians = shown_targets.medians(results)
            return Answer(
                heading=medians.title,
                verdict=verdict,
                about=shown_targets.why_no_energy_limit(results),
                table=medians,
                alarms=self._alarms(),
            )
        tables = [shown_targets.fractions(results)]
        about = shown_targets.why_no_energy_limit(results)
        if self._has_energy_limits:
            tables.insert(0, shown_targets.energy_limits(results))
        if len(results.settings.tests) > 1:
            primary = clauses.introduced(results.settings.primary).plain
            about = f"The primary test is {primary}. {about}".strip()
        confidence = percent_text(results.settings.confidence).plain
        return Answer(
            heading=f"{tables[0].title}, at {confidence} confidence",
            verdict=verdict,
            about=about,
            table=tables[0],
            more_tables=tables[1:],
            alarms=self._alarms(),
        )

    @property
    def _has_energy_limits(self) -> bool:
        return any(limit.energy is not None for limit in self.result.energy_limits)

    @property
    def _has_limits(self) -> bool:
        """Whether there is a table of limits to print."""
        return self._has_energy_limits or bool(self.result.populations)

    def _alarms(self) -> list[str]:
        """Say what nobody may miss: that the box is closed, or that limits do not hold."""
        results = self.result
        if results.settings.closed_box:
            return ["The box is CLOSED: the on-source windows were not looked at."]
        is_detection = clauses.detecting_test(results.verdict) is not None
        if is_detection and self._has_limits and results.settings.kind == "null":
            return [
                "The sample is a DETECTION, so a limit that presumes none DOES NOT HOLD. Set "
                'kind = "observed" in [limit].'
            ]
        return []

    @property
    def is_converged(self) -> bool:
        return has_converged(self.result)

    def files(self, output: OutputFolder, with_report: bool) -> Files:
        kept = kept_files(output)
        contents = self._report_contents() if with_report else {}
        for name, text in self._texts().items():
            contents[name] = text.encode()
        written = {name: content for name, content in contents.items() if name not in kept}
        contents[PAPER] = sample_paper(self.result, written).encode()
        return run_files(self.result, contents, output, kept)

    def _report_contents(self) -> dict[str, bytes]:
        """Draw the figures and make the report, by the names of their files."""
        # matplotlib is slow to import.
        from estlimits.reporting.figures.files import image_files, run_images

        images = run_images(self.result, TARGETED_FIGURES)
        pngs = {name: by_suffix["png"] for name, by_suffix in images.items()}
        return image_files(images) | {REPORT: report_html(self.result, pngs).encode()}

    def _texts(self) -> dict[str, str]:
        """Make the search's tables, methods and config, by the names of their files."""
        results = self.result
        texts = {
            "targets.tex": table(results, "latex", events=True),
            "targets.csv": table(results, "csv", events=True, errors=True),
            "macros.tex": self._macros(),
            "methods.tex": table(results, "methods"),
            "methods.bib": table(results, "bib"),
        }
        if results.waveforms:
            texts["distances.tex"] = table(results, "latex", sensitivity=True)
            texts["limits.tex"] = table(results, "latex")
            texts["limits.csv"] = table(results, "csv", errors=True)
        if results.populations:
            texts["populations.tex"] = table(results, "latex", populations=True)
            texts["populations.csv"] = table(results, "csv", populations=True, errors=True)
        if "config" in results.provenance:
            texts["resolved.toml"] = to_toml(results.provenance["config"])
        return texts

    def _macros(self) -> str:
        """Write the macros of the sample. Those of thousands of targets would swamp LaTeX."""
        results = self.result
        if not results.waveforms:
            model = targeted_table(results, TableOptions(events=True))
            subject = replace(model.subject, key="")
            return latex.macros(replace(model, subject=subject, columns=[], rows=[]))
        text = table(results, "macros", errors=True) + table(results, "macros", sensitivity=True)
        if results.populations:
            text += table(results, "macros", populations=True, errors=True)
        return text
