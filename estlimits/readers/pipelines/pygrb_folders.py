"""Finding PyGRB's folders, and the files in one. Only a file's name says what it holds."""

import filecmp
import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path

from estlimits._tools.errors import InputError
from estlimits._tools.files import require_file

_SPAN = r"-(?P<span>\d+-\d+)\.(h5|hdf)"
_OFFSOURCE = re.compile(rf"\w+-PYGRB_GRB(?P<name>.+)_OFFSOURCE_CLUSTERED{_SPAN}")
_ONSOURCE = re.compile(rf"\w+-PYGRB_GRB(?P<name>.+)_ONSOURCE_CLUSTERED{_SPAN}")
# Ahead of a set's name stands that of the program that made or split its injections.
_FOUND_MISSED = re.compile(rf"\w+-(\w*(INSPINJ|INJECTIONS)_)?(?P<set>.+)_FOUNDMISSED{_SPAN}")
_OFFSOURCE_GLOB = "*-PYGRB_GRB*_OFFSOURCE_CLUSTERED-*"
_WINDOW = "onSourceSeg.txt"
_ANY_OWN_FILE = re.compile(r".*(-PYGRB_|_FOUNDMISSED-|-VETOES-).*|(o(n|ff)Source|buffer)Seg\.txt")
_VETOES = re.compile(r"\w+-VETOES-\d+-\d+\.xml(\.gz)?")


@dataclass(frozen=True, kw_only=True)
class TargetFiles:
    """The files of one target. `onsource` is None if the box is closed.

    `window`, `buffer` and `stretch` hold one segment each, of which the last is all the data.
    """

    name: str
    offsource: Path
    onsource: Path | None
    injections: dict[str, Path]
    window: Path
    buffer: Path
    stretch: Path
    vetoes: Path | None


def paths_matching(pattern: Path) -> list[Path]:
    """List the files and folders that a path or a glob names, of which there may be none."""
    if os.path.exists(pattern):  # noqa: PTH110
        return [pattern]
    return sorted(map(Path, glob.glob(str(pattern), recursive=True)))  # noqa: PTH207


def folders_matching(pattern: Path) -> list[Path]:
    """List the folders that a path or a glob names. Files that it matches are passed over."""
    folders = [path for path in paths_matching(pattern) if path.is_dir()]
    if not folders:
        raise InputError(f"{pattern}: no folder matches this; name PyGRB's folder of each target")
    return folders


def target_folders(path: Path) -> list[Path]:
    """List the targets' folders that a path is, holds or lies in; none if it is not PyGRB's."""
    if not path.is_dir():
        folder = _folder_round(path) if _ANY_OWN_FILE.fullmatch(path.name) else None
        return [folder] if folder else []
    folders: list[Path] = []
    for offsource in _near_top(path, _OFFSOURCE_GLOB, depth=3):
        folder = _folder_round(offsource)
        if folder is None:
            # It lacks its window. It is listed all the same, so that reading it says so.
            folder = offsource.parent if offsource.parent == path else offsource.parent.parent
        if not any(folder.is_relative_to(outer) for outer in folders):
            folders.append(folder)
    return folders


def _folder_round(file: Path) -> Path | None:
    """Find the nearest folder above a file that has a target's triggers and its window."""
    folder = file.parent
    for _ in range(3):
        if all(_near_top(folder, name, depth=1) for name in (_OFFSOURCE_GLOB, _WINDOW)):
            return folder
        # A relative path, such as ".", has too few `parents`.
        folder = Path(os.path.normpath(folder / os.pardir))
    return None


def _near_top(folder: Path, name: str, depth: int) -> list[Path]:
    """List the files that fit a glob, in a folder and down to `depth` folders within it."""
    paths = []
    for level in range(depth + 1):
        paths += sorted(folder.glob("*/" * level + name))
    return paths


def files_of_target(folder: Path, *, closed_box: bool) -> TargetFiles:
    """Find a target's files, at any depth in its folder, and refuse those of another run."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder")
    paths = _files_under(folder)
    offsource = _required(folder, paths, _OFFSOURCE, f"{_OFFSOURCE_GLOB}.h5")
    onsource = None
    if not closed_box:
        onsource = _required(folder, paths, _ONSOURCE, "*-PYGRB_GRB*_ONSOURCE_CLUSTERED-*.h5")
        if _name_parts(onsource, _ONSOURCE) != _name_parts(offsource, _OFFSOURCE):
            raise InputError(f"{onsource}: by its name, it is of another run than {offsource.name}")

    by_set: dict[str, list[Path]] = {}
    for path in _named(paths, _FOUND_MISSED):
        by_set.setdefault(_name_parts(path, _FOUND_MISSED)["set"], []).append(path)

    def segment_file(name: str) -> Path:
        return _required(folder, paths, re.compile(re.escape(name)), name)

    vetoes = _named(paths, _VETOES)
    return TargetFiles(
        name=_name_parts(offsource, _OFFSOURCE)["name"],
        offsource=offsource,
        onsource=onsource,
        injections={name: _only(folder, by_set[name]) for name in sorted(by_set)},
        window=segment_file(_WINDOW),
        buffer=segment_file("bufferSeg.txt"),
        stretch=segment_file("offSourceSeg.txt"),
        vetoes=_only(folder, vetoes) if vetoes else None,
    )


def _files_under(folder: Path) -> list[Path]:
    """List the files at any depth, the shallowest first. Links to folders are followed once."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}") from error

    paths = []
    visited = set()
    for parent, inner, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = Path(parent).resolve()
        if real in visited:
            inner.clear()
            continue
        visited.add(real)
        inner.sort()
        paths += [Path(parent, name) for name in names]
    return sorted(paths, key=lambda path: (len(path.parts), path))


def _named(paths: list[Path], pattern: re.Pattern[str]) -> list[Path]:
    return [path for path in paths if pattern.fullmatch(path.name)]


def _name_parts(path: Path, pattern: re.Pattern[str]) -> dict[str, str]:
    """Give what a file's name says, by the groups of a pattern that it is known to fit."""
    match = pattern.fullmatch(path.name)
    assert match is not None
    return match.groupdict()


def _required(folder: Path, paths: list[Path], pattern: re.Pattern[str], shown: str) -> Path:
    """Find the one file whose name fits a pattern, which a message gives as `shown`."""
    matches = _named(paths, pattern)
    if matches:
        return _only(folder, matches)
    message = f"{folder}: PyGRB's file {shown} is not in this folder, at any depth"
    if pattern is _ONSOURCE:
        message += ". To do without it, use --closed-box"
    raise InputError(message)


def _only(folder: Path, paths: list[Path]) -> Path:
    """Give the first of these files, if the others are mere copies of it."""
    first, *others = paths
    for path in paths:
        require_file(path)
    for other in others:
        if other.name != first.name or not filecmp.cmp(first, other, shallow=False):
            raise InputError(
                f"{folder}: it has both {first.relative_to(folder)} and "
                f"{other.relative_to(folder)}, which differ. A folder must hold one run of one "
                'target; name several folders with a glob, as in "runs/*"'
            )
    return first
