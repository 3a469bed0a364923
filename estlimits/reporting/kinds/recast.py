"""What a recast saves and prints."""

from estlimits._tools.errors import InputError
from estlimits.doubts import Doubt
from estlimits.reporting import answer, detail_tables, shown_tables
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.kinds.base import Answer, Context, Files, Presentation
from estlimits.reporting.tables import table
from estlimits.results import storage
from estlimits.results.records import Recast, Results, merged_doubts

RECAST_FILES = ("populations.csv", "populations.tex", "populations.json")


class RecastPresentation(Presentation[Recast]):
    """Presents the limits on a user's populations."""

    def context(self, details: bool) -> Context:
        recast = self.result
        described = dict.fromkeys(
            f"{limit.name}: {limit.description}" for limit in recast.populations
        )
        lines = [*described, *detail_tables.what_was_read([], recast.side_files)]
        return Context(title=recast.title, heading="The populations", lines=lines)

    def doubts(self) -> list[Doubt]:
        return merged_doubts(self.result)

    def answer(self) -> Answer:
        recast = self.result
        limits = shown_tables.population_limits(recast)
        return Answer(
            heading=limits.title,
            verdict=answer.recast_verdict(recast),
            table=limits,
            alarms=answer.recast_alarms(recast),
        )

    def files(self, output: OutputFolder, with_report: bool) -> Files:
        if storage.JSON_NAME in output.written():
            raise InputError(f"{output.path}: this folder holds a run; save the recast in another")
        texts = population_tables(self.result)
        texts["populations.json"] = storage.to_json(self.result)
        contents = {name: text.encode() for name, text in texts.items()}
        return Files(contents=contents, kept=output.users_files(contents))


def population_tables(source: Recast | Results) -> dict[str, str]:
    """Make the tables of limits on populations, by the names of their files."""
    return {
        "populations.csv": table(source, "csv", errors=True, populations=True),
        "populations.tex": table(source, "latex", populations=True),
    }
