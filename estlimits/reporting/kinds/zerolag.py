"""What the tests of a zero-lag print. They save nothing."""

from estlimits.doubts import Doubt
from estlimits.reporting import answer, detail_tables, shown_tables
from estlimits.reporting.kinds.base import Answer, Context, Presentation
from estlimits.results.records import ZeroLagResults, merged_doubts


class ZeroLagPresentation(Presentation[ZeroLagResults]):
    """Presents the significance of a zero-lag, and the verdict on it."""

    def context(self, details: bool) -> Context:
        results = self.result
        tables = [shown_tables.loudest_events(results.loudest_events, results.parts, every=details)]
        if details:
            tables += [
                detail_tables.search_parts(results.parts),
                detail_tables.test_details(results.tests),
                detail_tables.thresholds(results.parts),
            ]
        lines = detail_tables.what_was_read(results.inputs, results.side_files)
        return Context(title=results.title, lines=lines, tables=tables)

    def doubts(self) -> list[Doubt]:
        return merged_doubts(self.result)

    def answer(self) -> Answer:
        results = self.result
        table = detail_tables.significances(results.tests, results.verdict)
        conclusion = answer.verdict_sentence(results.verdict, len(results.tests))
        return Answer(heading=table.title, table=table, conclusion=conclusion)
