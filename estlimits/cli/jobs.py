"""The commands that take a config: load it, do the work, save and print."""

import contextlib
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from estlimits._tools.errors import require_choice
from estlimits.analysis.inputs import job_folder
from estlimits.analysis.run import run_config
from estlimits.analysis.studies import STUDIES, study_config
from estlimits.analysis.zerolag_tests import run_tests
from estlimits.config import Config, load_config
from estlimits.config.loading import parse_override
from estlimits.parallel import Workers, open_workers
from estlimits.reporting import terminal
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.saving import RUN_FILES, save, study_files
from estlimits.reporting.stored import to_json
from estlimits.reporting.text import one_line

NOT_CONVERGED = 3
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
    quiet: bool = False
    no_report: bool = False

    def run(self) -> None:
        config = self._config()
        with self._working(config, "run", RUN_FILES) as workers:
            results = run_config(config, workers, self._folder, not self.quiet)
            save(results, self._folder, report=not self.no_report)
        self._show(
            to_json(results) if self.as_json else terminal.run_text(results), results.warnings
        )
        self._tell(f"saved in {self._folder}")
        if any(limit.status == "not-converged" for limit in results.limits):
            sys.exit(NOT_CONVERGED)

    def study(self, name: str) -> None:
        require_choice("study", name, STUDIES)
        config = self._config()
        with self._working(config, name, study_files(name)) as workers:
            study = study_config(name, config, workers, self._folder, not self.quiet)
            save(study, self._folder, report=not self.no_report)
        self._show(to_json(study) if self.as_json else terminal.study_text(study), study.warnings)
        self._tell(f"saved as {self._folder / name}.*")
        if study.summary.get("not_converged"):
            sys.exit(NOT_CONVERGED)

    def test(self) -> None:
        with _prints_diverted():
            results = run_tests(self._config(), progress=not self.quiet)
        self._show(
            to_json(results) if self.as_json else terminal.zerolag_text(results), results.warnings
        )

    @property
    def _folder(self) -> Path:
        return self.output or Path("outputs", self.config_path.stem)

    def _config(self) -> Config:
        overrides = dict(map(parse_override, self.overrides or []))
        return load_config(
            self.config_path, overrides | ({} if self.seed is None else {"limit.seed": self.seed})
        )

    @contextlib.contextmanager
    def _working(self, config: Config, job: str, files: Sequence[str]) -> Iterator[Workers]:
        """Finished parts stay in the output folder until the whole is saved."""
        OutputFolder(self._folder).check(files)
        unfinished = job_folder(self._folder, config, job)
        if any(unfinished.glob("*/*.json")):
            self._tell("resuming from the finished parts of an earlier try")
        try:
            with _prints_diverted(), open_workers(self.jobs, self.scheduler) as workers:
                yield workers
        except KeyboardInterrupt:
            print("interrupted; the same command picks up from the finished parts", file=sys.stderr)
            sys.exit(INTERRUPTED)
        shutil.rmtree(unfinished, ignore_errors=True)

    def _show(self, text: str, warnings: Sequence[str]) -> None:
        print(text.rstrip("\n"), flush=True)
        warn(warnings)

    def _tell(self, news: str) -> None:
        if not self.quiet:
            print(news, file=sys.stderr)


def _prints_diverted() -> contextlib.AbstractContextManager[object]:
    """Standard output is for the result alone, whatever a plug-in prints."""
    return contextlib.redirect_stdout(sys.stderr)


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"warning: {one_line(warning)}", file=sys.stderr)
