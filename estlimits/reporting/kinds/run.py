"""What a run saves and prints."""

from collections.abc import Collection

from estlimits._tools.errors import InputError
from estlimits.config import to_toml
from estlimits.doubts import Doubt
from estlimits.reporting import answer, detail_tables, shown_tables
from estlimits.reporting.detail_tables import DetailTable
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.kinds.base import Answer, Context, Files, Presentation
from estlimits.reporting.kinds.recast import RECAST_FILES
from estlimits.reporting.paper_tables import TABLES, macros, population_table, waveform_tables
from estlimits.reporting.report import report_html, studies_beside
from estlimits.reporting.sample_paper import sample_paper
from estlimits.reporting.tables import table
from estlimits.reporting.tables.building import build_table
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.text import energy_text, percent_text
from estlimits.response.record import RESPONSE_NAME
from estlimits.results import storage
from estlimits.results.records import Recast, Results, far_sources, merged_doubts, period_names

_NUMBER_FILES = (
    "resolved.toml",
    "limits.csv",
    "events.csv",
    "populations.csv",
    *TABLES,
    RESPONSE_NAME,
    "macros.tex",
    "methods.tex",
    "methods.bib",
    storage.HDF5_NAME,
    storage.JSON_NAME,
)
_REPORT = "report.html"
_REPORT_FILES = (
    _REPORT,
    *(f"figures/{name}.{suffix}" for name in FIGURES for suffix in ("pdf", "png")),
)
_PAPER = "sample-paper.tex"
_RUN_FILES = (*_NUMBER_FILES, *_REPORT_FILES, _PAPER)
_EARLIER_FILES = tuple(f"earlier/{name}" for name in _NUMBER_FILES)
_RESERVED_FIGURES = (
    "limits-frequency",
    "limits-waveform",
    "limits-energy",
    "exclusion",
    "cumulative-rate",
    "cumulative-ifar",
    "efficiency",
    "trace",
)
# A user's file under one of these names stops a run. Never add to them: a folder that works with
# one release must work with the next.
_RESERVED_FILES = (
    "resolved.toml",
    "limits.csv",
    "limits.tex",
    "macros.tex",
    "methods.tex",
    "methods.bib",
    storage.HDF5_NAME,
    storage.JSON_NAME,
    _REPORT,
    _PAPER,
    *(f"figures/{name}.{suffix}" for name in _RESERVED_FIGURES for suffix in ("pdf", "png")),
)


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
        return all(limit.status != "not-converged" for limit in self.result.limits)

    def files(self, output: OutputFolder, with_report: bool) -> Files:
        results = self.result
        check_run_folder(output)
        dispensable = [
            name
            for name in (*_RUN_FILES, *_EARLIER_FILES)
            if name.removeprefix("earlier/") not in _RESERVED_FILES
        ]
        kept = output.users_files(dispensable)
        contents = _report_contents(results, output) if with_report else {}
        earlier = {} if self.is_converged else _earlier_results(output, kept)
        for name, text in self._texts().items():
            contents[name] = text.encode()
        written = {name: content for name, content in contents.items() if name not in kept}
        contents[_PAPER] = sample_paper(results, written).encode()
        contents[storage.HDF5_NAME] = storage.to_hdf5(results)
        contents[storage.JSON_NAME] = storage.to_json(results).encode()

        outdated = list(_RUN_FILES)
        # `earlier/` stays only while it holds the last good numbers.
        if self.is_converged or earlier:
            outdated += _EARLIER_FILES
        return Files(contents=earlier | contents, outdated=outdated, kept=kept)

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


def check_run_folder(output: OutputFolder) -> None:
    """Refuse a folder that a run cannot be saved in."""
    output.check(_RESERVED_FILES)
    written = output.written()
    has_recast = any(name in written and (output.path / name).exists() for name in RECAST_FILES)
    if has_recast and storage.JSON_NAME not in written:
        raise InputError(f"{output.path}: this folder holds a recast; save the run in another")


def refreshed_report(output: OutputFolder) -> dict[str, bytes]:
    """Make the report of the folder's run anew, unless the user has changed it or the results."""
    if not all(output.read(name) for name in (_REPORT, storage.JSON_NAME, storage.HDF5_NAME)):
        return {}
    contents = _report_contents(storage.load(output.path), output)
    return {_REPORT: contents[_REPORT]}


def _earlier_results(output: OutputFolder, kept: Collection[str]) -> dict[str, bytes]:
    """Copy the numbers of the folder's converged run, so that one that failed costs nothing."""
    folder = output.path
    numbers = folder / storage.JSON_NAME
    try:
        earlier = storage.load(numbers if numbers.exists() else folder)
    except InputError:
        return {}
    if not RunPresentation(earlier).is_converged:
        return {}
    names = [name for name in _NUMBER_FILES if name not in kept and (folder / name).is_file()]
    return {f"earlier/{name}": (folder / name).read_bytes() for name in names}


def _report_contents(results: Results, output: OutputFolder) -> dict[str, bytes]:
    """Draw the figures and make the report, by the names of their files."""
    from estlimits.reporting.figures.files import run_images  # matplotlib is slow to import

    images = run_images(results)
    contents = {}
    for name, by_suffix in images.items():
        for suffix, image in by_suffix.items():
            contents[f"figures/{name}.{suffix}"] = image
    pngs = {name: by_suffix["png"] for name, by_suffix in images.items()}
    contents[_REPORT] = report_html(results, pngs, studies_beside(results, output)).encode()
    return contents
