"""`python -m benchmarks [NAME...]` runs those benchmarks, or all those of speed and memory."""

import argparse
import compileall
import os
import platform
import time
import warnings

import estlimits
import waveforms
from benchmarks import (
    against_amplitude,
    bound,
    commands,
    drawn_campaigns,
    estimates,
    grids,
    job_files,
    large_background,
    many_parts,
    populations,
    pygrb,
    ranking,
    redrawn,
    redrawn_parts,
    scaling,
    slides,
    solvers,
    sound_searches,
    targeted,
    text_files,
    tuning,
)

SPEED = {
    "trials": solvers.trials,
    "ranking": ranking.arrays_to_fap,
    "large": large_background.run,
    "csv": text_files.long_file,
    "job-files": text_files.job_files,
    "workers": job_files.small,
    "scaling": scaling.tenfold,
    "recast": populations.cost,
    "curve": against_amplitude.cost,
    "k200": commands.many_thresholds,
    "demo": commands.demo,
    "jobs": commands.two_jobs,
    "help": commands.help_text,
}
# These would take `make bench` past five minutes, so they run only when they are named.
LONG = {
    "slides": slides.cost,
    "parts": many_parts.run,
    "long-jobs": commands.two_jobs_for_longer,
    "sample-paper": commands.sample_paper,
    "pygrb": pygrb.run,
    "billion": job_files.full,
    "targets": targeted.cost,
}
ACCURACY = {
    "sound": sound_searches.false_warnings,
    "campaigns": drawn_campaigns.accuracy,
    "one-distance": against_amplitude.accuracy,
    "ranges": against_amplitude.ranges,
    "grids": grids.accuracy,
    "coverage": redrawn.coverage,
    "intervals": populations.intervals,
    "estimates": estimates.against_the_truth,
    "scatter": redrawn.scatter,
    "slides-fap": slides.false_alarms,
    "slides-doubts": slides.false_doubts,
    "slides-scatter": slides.scatter,
    "parts-calibration": redrawn_parts.calibration,
    "parts-coverage": redrawn_parts.coverage,
    "parts-scatter": redrawn_parts.scatter,
    "weighted": tuning.weighted_on_real_noise,
    "bound": bound.against_the_truth,
    "near-bound": tuning.near_the_bound,
    "tuning": tuning.calibration,
    "targets-fap": targeted.false_alarms,
    "targets-coverage": targeted.coverage,
}
BENCHMARKS = SPEED | LONG | ACCURACY


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--accuracy", action="store_true", help="run all that check results")
    arguments = parser.parse_args()
    names = [*arguments.names, *(ACCURACY if arguments.accuracy else ())] or list(SPEED)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    # As pip did for the peers. Under PYTHONDONTWRITEBYTECODE, each command would compile anew.
    for folder in (*estlimits.__path__, *waveforms.__path__):
        compileall.compile_dir(folder, quiet=2)
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    # A benchmark that cares about doubts reads them from its results.
    warnings.simplefilter("ignore", estlimits.LimitWarning)
    began = time.perf_counter()
    for name in names:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        for line in BENCHMARKS[name]():
            print(f"  {line}", flush=True)
        print(f"  ({time.perf_counter() - began:.0f} s so far)")


main()
