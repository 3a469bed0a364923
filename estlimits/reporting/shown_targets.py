"""A targeted search's inputs and tables, laid out for the terminal and the report."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from estlimits.cut_flow import CutFlow
from estlimits.readers.pipelines.pygrb_trials import TRIALS_COUNT, trials_in_words
from estlimits.reporting import detail_tables
from estlimits.reporting.detail_tables import NOTHING, DetailTable, make_table
from estlimits.reporting.shown_tables import cell_text
from estlimits.reporting.tables.model import TableModel
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.tables.targeted import targeted_table
from estlimits.reporting.text import counted
from estlimits.results.targeted import TargetedResults

_MOST_SIGNIFICANT_SHOWN = 5


def what_was_read(results: TargetedResults, every: bool) -> list[str]:
    """Give a line for each input. PyGRB's folders are added up, unless `every` one is wanted."""
    if every or not any(account.format == "pygrb" for account in results.inputs):
        return detail_tables.what_was_read(results.inputs, results.side_files)
    by_section: dict[str, list[CutFlow]] = {}
    unsearched: Counter[str] = Counter()
    for account in results.inputs:
        section, _, _ = account.section.partition(" of ")
        by_section.setdefault(section, []).append(account)
        unsearched.update(account.unsearched_trials)
    totals = [_total(section, accounts) for section, accounts in by_section.items()]
    searched = sum(target.trials or 0 for target in results.targets)
    trials = f"trials: {trials_in_words(searched, unsearched)}"
    return [*detail_tables.what_was_read(totals, results.side_files), trials]


def _total(section: str, accounts: Sequence[CutFlow]) -> CutFlow:
    """Add up the accounts of one kind of file, from each target's folder."""
    first = accounts[0]
    total = CutFlow(
        section=section,
        role=first.role,
        files=[counted(len(accounts), "folder", "folders")],
        format=first.format,
        statistic=first.statistic,
        rows=sum(account.rows for account in accounts),
        events=sum(account.events for account in accounts),
    )
    notes: Counter[str] = Counter()
    for account in accounts:
        notes.update(note for note in account.notes if TRIALS_COUNT not in note)
        for removal in account.removed:
            total.remove(removal.reason, removal.rows)
    for note, count in notes.items():
        total.note(f"in {counted(count, 'folder', 'folders')}, {note}")
    return total


def most_significant(results: TargetedResults, every: bool) -> DetailTable:
    """Lay out the few targets with the smallest p-values or, with `every`, all with an event."""
    with_event = [target for target in results.targets if target.statistic is not None]
    with_event.sort(key=lambda target: target.p_value or 0)
    shown = with_event if every else with_event[:_MOST_SIGNIFICANT_SHOWN]
    title = "The most significant targets"
    if not shown:
        return make_table(title=title, names=[], numbers=[], rows=[])
    few = replace(results, targets=shown, waveforms=[], exclusions=[])
    model = targeted_table(few, TableOptions(events=True))
    empty_count = len(results.targets) - len(with_event)
    note = f"Empty on-source windows: {empty_count:,} of {len(results.targets):,}."
    if any(row.footnote.plain for row in model.rows):
        note += " A star marks an event louder than its target's whole off-source."
    return _laid_out(model, note)._replace(title=title)


def significances(results: TargetedResults) -> DetailTable:
    """Lay out each test's FAP, and what it means for the verdict."""
    table = detail_tables.significances(results.tests, results.verdict)
    return table._replace(title="Significance of the sample")


def exclusions(results: TargetedResults) -> DetailTable:
    """Lay out every target's exclusion distances, with their errors."""
    model = targeted_table(results, TableOptions(events=True, errors=True))
    return _laid_out(model, model.caption.plain)


def medians(results: TargetedResults) -> DetailTable:
    """Lay out each waveform's median exclusion distances."""
    model = targeted_table(results, TableOptions(sensitivity=True))
    return _laid_out(model, model.caption.plain)


def energy_limits(results: TargetedResults) -> DetailTable:
    """Lay out the limits on the energy that every target emits."""
    model = targeted_table(results, TableOptions(errors=True))
    return _laid_out(model)._replace(title=f"{model.subject.title}, in {model.unit.plain}")


def why_no_energy_limit(results: TargetedResults) -> str:
    """Give the reasons, if no waveform has a limit on the energy; else nothing."""
    if any(limit.energy is not None for limit in results.energy_limits):
        return ""
    reasons = dict.fromkeys(str(limit.reason) for limit in results.energy_limits)
    return f"There is no limit on a common energy: {'; '.join(reasons)}."


def fractions(results: TargetedResults) -> DetailTable:
    """Lay out the limits on the fraction of targets that emit, if there are populations."""
    if not results.populations:
        return make_table(title="", names=[], numbers=[], rows=[])
    model = targeted_table(results, TableOptions(populations=True, errors=True))
    described = {row.label.plain: row.texts["sources"] for row in model.rows}
    return _laid_out(model, " ".join(f"{name}: {words}." for name, words in described.items()))


def _laid_out(model: TableModel, note: str = "") -> DetailTable:
    """Lay out a model's printed columns. A waveform goes by its name, as in the warnings."""
    names = [column for column in model.printed_columns if column.kind == "text"]
    numbers = [column for column in model.printed_columns if column.kind != "text"]
    rows = []
    for row in model.rows:
        cells = [row.name if model.subject.has_families else row.label.plain]
        for column in names + numbers:
            if column.kind == "time":
                cells.append(model.number(row, column) or NOTHING)
            else:
                cells.append(cell_text(row, column))
        rows.append(cells)
    header = [model.subject.row, *(model.heading(column).plain for column in names + numbers)]
    return DetailTable(model.subject.title, header, rows, 1 + len(names), note)
