"""What a targeted search saves and prints."""

from estlimits.config import to_toml
from estlimits.doubts import Doubt
from estlimits.reporting import detail_tables
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.kinds.base import Answer, Context, Files, Presentation
from estlimits.reporting.kinds.run_folder import has_converged, kept_files, run_files
from estlimits.results.targeted import TargetedResults


class TargetedPresentation(Presentation[TargetedResults]):
    """Presents a targeted search's significance, and any exclusion distances and limits."""

    def context(self, details: bool) -> Context:
        results = self.result
        lines = detail_tables.what_was_read(results.inputs, results.side_files)
        return Context(title=results.title, lines=lines)

    def doubts(self) -> list[Doubt]:
        return self.result._shown_doubts

    def answer(self) -> Answer:
        heading, facts = self.result._summary()
        return Answer(heading=heading, findings=[f"{name}: {fact}" for name, fact in facts])

    @property
    def is_converged(self) -> bool:
        return has_converged(self.result)

    def files(self, output: OutputFolder, with_report: bool) -> Files:
        kept = kept_files(output)
        contents = {name: text.encode() for name, text in self._texts().items()}
        return run_files(self.result, contents, output, kept)

    def _texts(self) -> dict[str, str]:
        """Make the search's tables and config, by the names of their files."""
        results = self.result
        texts = {}
        if "config" in results.provenance:
            texts["resolved.toml"] = to_toml(results.provenance["config"])
        return texts
