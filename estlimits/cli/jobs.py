"""The commands that take a config: load it, do the work, save and print."""

import contextlib
import importlib
import json
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from estlimits._tools.errors import require_choice
from estlimits.api.limits import run_config, zerolag_results
from estlimits.api.recasting import recast_of
from estlimits.api.studies import STUDIES, study_config
from estlimits.config import Config, load_config
from estlimits.config.loading import load_any_config, parse_override
from estlimits.config.targets import TargetedConfig
from estlimits.doubts import unaccepted
from estlimits.loading.inputs import job_folder
from estlimits.parallel import Workers, open_workers
from estlimits.reporting import terminal
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.kinds import presentation_of
from estlimits.reporting.kinds.run_folder import check_run_folder
from estlimits.reporting.kinds.study import study_files
from estlimits.reporting.saving import save_result
from estlimits.reporting.terminal import Screen
from estlimits.response.record import RESPONSE_NAME
from estlimits.results.records import Results
from estlimits.results.storage import to_json

NOT_CONVERGED = 3
DOUBTFUL = 4
INTERRUPTED = 130


@dataclass(frozen=True, kw_only=True)
class Job:
    """A command's flags, with a method that carries out each command."""

    config_path: Path
    overrides: list[str] | None
    as_json: bool
    output: Path | None = None
    seed: int | None = None
    jobs: int = 1
    scheduler: str | None = None
    batch: str | None = None
    batch_settings: list[str] | None = None
    quiet: bool = False
    no_report: bool = False
    strict: bool = False
    details: bool = False
    closed_box: bool = False

    def run(self) -> None:
        """Find, save and print every limit."""
        config = load_any_config(self.config_path, self._all_overrides())
        check_run_folder(OutputFolder(self._folder))
        with self._working(config, "run") as workers:
            results = run_config(config, workers, self._folder, not self.quiet)
            notes = self._save(results)
        if isinstance(results, Results) and results.no_response_reason is not None:
            notes.append(f"no {RESPONSE_NAME} was written, as {results.no_response_reason}")
        news = f"saved in {self._folder}"
        if not self.no_report:
            news += "; report.html there has the figures and the details"
        self._finish(results, news=news, notes=notes)

    def study(self, name: str) -> None:
        """Carry out, save and print the study of this name."""
        require_choice("study", name, STUDIES)
        config = load_config(self.config_path, self._all_overrides())
        OutputFolder(self._folder).check(study_files(name))
        with self._working(config, name) as workers:
            study = study_config(name, config, workers, self._folder, not self.quiet)
            notes = self._save(study)
        self._finish(study, news=f"saved as {self._folder / name}.*", notes=notes)

    def test(self) -> None:
        """Find and print the significance of the zero-lag."""
        config = load_any_config(self.config_path, self._all_overrides())
        with _prints_diverted(), self._workers() as workers:
            results = zerolag_results(config, workers, not self.quiet)
        self._finish(results)

    def recast(self, source: Path) -> None:
        """Find, save and print the limits on populations, from the response in `source`."""
        recast = recast_of(source, self.config_path, self._overrides())
        notes = self._save(recast)
        self._finish(recast, news=f"saved in {self._folder}", notes=notes)

    def _save(self, result: object) -> list[str]:
        return save_result(result, OutputFolder(self._folder), with_report=not self.no_report)

    @property
    def _folder(self) -> Path:
        return self.output or Path("outputs", self.config_path.stem)

    def _overrides(self) -> dict[str, Any]:
        return dict(map(parse_override, self.overrides or []))

    def _all_overrides(self) -> dict[str, Any]:
        """Give the keys that --set and the other flags override."""
        overrides = self._overrides()
        if self.closed_box:
            # It must come last, after any --set that replaces the whole section.
            overrides.pop("zerolag.closed", None)
            overrides["zerolag.closed"] = True
        if self.seed is not None:
            overrides["limit.seed"] = self.seed
        return overrides

    def _workers(self) -> contextlib.AbstractContextManager[Workers]:
        settings = self.batch_settings or ()
        return open_workers(self.jobs, self.scheduler, self.batch, settings, self._tell)

    @contextlib.contextmanager
    def _working(self, config: Config | TargetedConfig, job: str) -> Iterator[Workers]:
        """Give the workers, and keep finished parts in the folder until the whole is saved."""
        unfinished = job_folder(self._folder, config, job)
        if any(unfinished.glob("*/*.json")):
            self._tell("resuming from the finished parts of an earlier try")
        try:
            with _prints_diverted(), self._workers() as workers:
                if not self.no_report:
                    workers.meanwhile(lambda: importlib.import_module("estlimits.figures"))
                yield workers
        except KeyboardInterrupt:
            print("interrupted; the same command picks up from the finished parts", file=sys.stderr)
            sys.exit(INTERRUPTED)
        shutil.rmtree(unfinished, ignore_errors=True)

    def _finish(self, result: Any, *, news: str = "", notes: Sequence[str] = ()) -> None:
        """Print a result and set the exit status. The answer is last, to stay on the screen."""
        out = Screen(sys.stdout)
        err = Screen(sys.stderr)
        is_converged = presentation_of(result).is_converged
        if self.as_json:
            print(to_json(result), end="", flush=True)
        else:
            terminal.show_context(out, result, self.details)
        terminal.show_doubts(err, result, self.details)
        terminal.show_notes(err, notes)
        codes_left = []
        if self.strict:
            codes_left = sorted({doubt.code for doubt in unaccepted(result)})
        if codes_left and is_converged:
            err.item(
                f"doubts are left; limit.accept lacks {json.dumps(codes_left)}",
                "bold red",
                label="strict: ",
            )
        if news:
            self._tell(news)
        if not self.as_json:
            terminal.show_answer(out, result)
        if not is_converged:
            sys.exit(NOT_CONVERGED)
        if codes_left:
            sys.exit(DOUBTFUL)

    def _tell(self, news: str) -> None:
        """Print a line of progress, unless the user asked for quiet."""
        if not self.quiet:
            screen = Screen(sys.stderr)
            if screen.is_terminal:
                screen.gap()
            screen.item(news)


def _prints_diverted() -> contextlib.AbstractContextManager[object]:
    """Send what a plug-in prints to standard error, as standard output is for the result."""
    return contextlib.redirect_stdout(sys.stderr)
