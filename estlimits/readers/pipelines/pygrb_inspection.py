"""`estlimits inspect` for PyGRB: what its folders hold, and a config to start from."""

import glob
import json
import os
from collections import Counter
from pathlib import Path

from estlimits._tools.printing import one_line
from estlimits.doubts import messages
from estlimits.readers.pipelines.pygrb import FORMAT, PygrbTarget, read_pygrb
from estlimits.readers.pipelines.pygrb_folders import paths_matching, target_folders

_MOST_TARGETS_DESCRIBED = 5


def inspect_pygrb(patterns: list[str]) -> str | None:
    """Describe the targets that these paths or globs lead to; None if they are not PyGRB's.

    All but the config's lines are TOML comments. No on-source file is opened.
    """
    found = []
    for pattern in patterns:
        for path in paths_matching(Path(pattern)):
            found += target_folders(path)
    folders = list(dict.fromkeys(found))
    if not folders:
        return None
    targets = [read_pygrb(folder, closed_box=True) for folder in folders]

    count = "1 target" if len(targets) == 1 else f"{len(targets):,} targets"
    lines = [f"# {FORMAT}: {count}. No on-source file was opened."]
    for folder, target in list(zip(folders, targets, strict=True))[:_MOST_TARGETS_DESCRIBED]:
        lines += ["#", f"# {target.name}, in {folder}"]
        lines += [f"#   {fact}" for fact in _facts(target)]
    if len(targets) > _MOST_TARGETS_DESCRIBED:
        lines += ["#", f"# and {len(targets) - _MOST_TARGETS_DESCRIBED:,} more"]

    pattern = _pattern_for(folders, patterns)
    lines += [
        "",
        "[targets]",
        *(f"# {caution}" for caution in _cautions(pattern, folders, targets)),
        f"pygrb = {json.dumps(pattern, ensure_ascii=False)}",
        "# threshold = ...  # your --newsnr-threshold, which no file records: quieter events go",
        "# simulated = true  # if the strain was simulated",
        '# file = "targets.csv"  # to add known distances, in columns `target` and `distance`',
        "",
        "[limit]",
        "# A few hundred trials cannot reach the usual 0.003.",
        "fap_threshold = 0.01  # what counts as a detection: choose it before you open the box",
        "# calibration_error = 0.1  # shortens the exclusion distances",
    ]
    return "\n".join(map(one_line, lines))


def _facts(target: PygrbTarget) -> list[str]:
    """Say what one target's folder holds."""
    sets = [f"{len(of_set.distance):,} {name}" for name, of_set in target.injections.items()]
    return [
        f"a window of {target.window:g} s round GPS {target.time:.12g}",
        *target.accounts[0].notes,
        f"injections in good time: {', '.join(sets) or 'none, as no file is named FOUNDMISSED'}",
        *messages(target.doubts),
    ]


def _pattern_for(folders: list[Path], typed: list[str]) -> str:
    """Give a glob of these folders: the user's own if that is one, or else a narrow one."""
    if len(folders) == 1:
        return str(folders[0])
    if set(paths_matching(Path(typed[0]))) == set(folders):
        return typed[0]
    parts = []
    for names in zip(*(folder.parts for folder in folders), strict=False):
        shared = glob.escape(os.path.commonprefix(names))  # noqa: RUF071
        parts.append(shared if len(set(names)) == 1 else f"{shared}*")
    return str(Path(*parts))


def _cautions(pattern: str, folders: list[Path], targets: list[PygrbTarget]) -> list[str]:
    """Say why the suggested glob will not do as it stands, if it will not."""
    cautions = []
    matched = {path for path in paths_matching(Path(pattern)) if path.is_dir()}
    if others := matched - set(folders):
        cautions.append(f"This glob also matches {min(others)}: narrow it.")
    if missed := set(folders) - matched:
        cautions.append(f"This glob misses {min(missed)}: put the folders side by side.")
    for name, count in Counter(target.name for target in targets).items():
        if count > 1:
            cautions.append(f"{count} folders are of {name}: narrow this glob to match only one.")
    return cautions
