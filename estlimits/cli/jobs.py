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
from estlimits.config.loading import parse_override
from estlimits.doubts import unaccepted
from estlimits.loading.inputs import job_folder
from estlimits.parallel import Workers, open_workers
from estlimits.reporting import terminal
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.saving import check_run_folder, save, save_recast, save_run, study_files
from estlimits.reporting.terminal import Outcome, Screen
from estlimits.response.record import RESPONSE_NAME
from estlimits.results.storage import to_json

NOT_CONVERGED = 3
DOUBTFUL = 4
INTERRUPTED = 130


@dataclass(frozen=True)
class Job:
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
        config = self._config()
        output = OutputFolder(self._folder)
        check_run_folder(output)
        with self._working(config, "run") as workers:
            results = run_config(config, workers, self._folder, not self.quiet)
            notes = save_run(results, output, not self.no_report)
        if results.no_response_reason is not None:
            notes.append(f"no {RESPONSE_NAME} was written, as {results.no_response_reason}")
        more = "" if self.no_report else "; report.html there has the figures and the details"
        converged = all(limit.status != "not-converged" for limit in results.limits)
        self._finish(results, f"saved in {self._folder}{more}", converged, notes)

    def study(self, name: str) -> None:
        require_choice("study", name, STUDIES)
        config = self._config()
        OutputFolder(self._folder).check(study_files(name))
        with self._working(config, name) as workers:
            study = study_config(name, config, workers, self._folder, not self.quiet)
            save(study, self._folder, report=not self.no_report)
        converged = not study.summary.get("not_converged")
        self._finish(study, f"saved as {self._folder / name}.*", converged)

    def test(self) -> None:
        config = self._config()
        with _prints_diverted(), self._workers() as workers:
            results = zerolag_results(config, workers, not self.quiet)
        self._finish(results)

    def recast(self, source: Path) -> None:
        recast = recast_of(source, self.config_path, self._overrides())
        notes = save_recast(recast, OutputFolder(self._folder))
        self._finish(recast, f"saved in {self._folder}", notes=notes)

    @property
    def _folder(self) -> Path:
        return self.output or Path("outputs", self.config_path.stem)

    def _overrides(self) -> dict[str, Any]:
        return dict(map(parse_override, self.overrides or []))

    def _config(self) -> Config:
        overrides = self._overrides()
        if self.closed_box:
            # It must come last, after any --set that replaces the whole section.
            overrides.pop("zerolag.closed", None)
            overrides["zerolag.closed"] = True
        return load_config(
            self.config_path, overrides | ({} if self.seed is None else {"limit.seed": self.seed})
        )

    def _workers(self) -> contextlib.AbstractContextManager[Workers]:
        settings = self.batch_settings or ()
        return open_workers(self.jobs, self.scheduler, self.batch, settings, self._tell)

    @contextlib.contextmanager
    def _working(self, config: Config, job: str) -> Iterator[Workers]:
        """Finished parts stay in the output folder until the whole is saved."""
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

    def _finish(
        self, result: Outcome, news: str = "", converged: bool = True, notes: Sequence[str] = ()
    ) -> None:
        """The answer comes last, so that it is what stays on the screen."""
        out, err = Screen(sys.stdout), Screen(sys.stderr)
        if self.as_json:
            print(to_json(result), end="", flush=True)
        else:
            terminal.show_context(out, result, self.details)
        terminal.show_doubts(err, result, self.details)
        terminal.show_notes(err, notes)
        left = sorted({doubt.code for doubt in unaccepted(result)}) if self.strict else []
        if left and converged:
            err.item(
                f"doubts are left; limit.accept lacks {json.dumps(left)}",
                "bold red",
                label="strict: ",
            )
        if news:
            self._tell(news)
        if not self.as_json:
            terminal.show_answer(out, result)
        if left or not converged:
            sys.exit(DOUBTFUL if converged else NOT_CONVERGED)

    def _tell(self, news: str) -> None:
        if not self.quiet:
            screen = Screen(sys.stderr)
            if screen.is_terminal:
                screen.gap()
            screen.item(news)


def _prints_diverted() -> contextlib.AbstractContextManager[object]:
    """Standard output is for the result alone, whatever a plug-in prints."""
    return contextlib.redirect_stdout(sys.stderr)
