"""What a study saves and prints."""

from collections.abc import Iterable

from estlimits.config import to_toml
from estlimits.doubts import Doubt, has_closed_box
from estlimits.reporting import detail_tables
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.kinds.base import Answer, Context, Files, Presentation
from estlimits.reporting.kinds.run import refreshed_report
from estlimits.reporting.text import csv_text
from estlimits.results import storage
from estlimits.studies import Study


class StudyPresentation(Presentation[Study]):
    """Presents a study's findings. Its files may lie beside a run's, whose report then shows it."""

    def context(self, details: bool) -> Context:
        study = self.result
        return Context(lines=detail_tables.what_was_read(study.inputs, study.side_files))

    def doubts(self) -> list[Doubt]:
        return list(self.result.doubts)

    def answer(self) -> Answer:
        study = self.result
        return Answer(
            heading=f"Findings of the {study.name} study",
            findings=study.findings,
            more_tables=[detail_tables.beside_the_bound(study)],
            config=study.summary.get("config") or (),
        )

    def files(self, output: OutputFolder, with_report: bool) -> Files:
        study = self.result
        by_suffix = {"csv": self._csv().encode()}
        if study.provenance:
            by_suffix["resolved.toml"] = to_toml(study.provenance["config"]).encode()
        if with_report:
            # Matplotlib is slow to import.
            from estlimits.reporting.figures.files import rendered
            from estlimits.reporting.figures.studies import study_figure

            by_suffix |= rendered(study_figure(study))
        by_suffix["json"] = storage.to_json(study).encode()
        contents = {f"{study.name}.{suffix}": content for suffix, content in by_suffix.items()}
        return Files(contents=contents, outdated=study_files(study.name))

    def updated_files(self, output: OutputFolder) -> dict[str, bytes]:
        return refreshed_report(output)

    @property
    def is_converged(self) -> bool:
        return not self.result.summary.get("not_converged")

    def _csv(self) -> str:
        """Write the rows as CSV. Each says what was simulated, and whether the box is closed."""
        study = self.result
        marks = {"simulated": " and ".join(study.simulated) or "nothing"}
        if has_closed_box(study.doubts):
            marks["box"] = "closed"
        rows = [row | marks for row in study.rows]
        header = list(rows[0]) if rows else []
        lines: list[Iterable[object]] = [header]
        lines += [row.values() for row in rows]
        return csv_text(lines, lambda number: number)


def study_files(name: str) -> list[str]:
    """Name every file that a study of this name can have."""
    return [f"{name}.{suffix}" for suffix in ("resolved.toml", "csv", "pdf", "png", "json")]
