"""From a TOML file and overrides to a Config whose paths stand alone."""

import copy
import glob
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import tomli_w
from pydantic import ValidationError

from estlimits._tools.errors import InputError, as_path, located
from estlimits._tools.files import reading, require_file
from estlimits.config.populations import DistanceTable, RecastConfig, RecastLimit
from estlimits.config.schema import Config
from estlimits.config.side_files import FileTable, SegmentsTable
from estlimits.config.values import Section, key_name
from estlimits.readers.probe import decode

ConfigLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Config

_Model = TypeVar("_Model", bound=Section)
MAX_CONFIG_BYTES = 2**20
BUILT_IN_CURVE = "O1"
_KEYS_OF_PATHS = {"file", "plugin_path", "waveform_file", "segments", "vetoes", "known"}
_SECTIONS_WITH_PATHS = {
    *("period", "class", "background", "zerolag", "livetime"),
    *("injections", "triggers", "simulation", "limit", "population", "distance"),
}
_OF_A_SEARCH = {"background", "zerolag", "period"}


def load_config(source: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read and validate a config, and make its paths absolute.

    `overrides` maps "section.key" to a value. A dictionary's paths start at the working folder.
    """
    if isinstance(source, Config | Mapping):
        label, folder = "config", Path.cwd()
        table = source.plain() if isinstance(source, Config) else copy.deepcopy(dict(source))
    else:
        path = as_path(source)
        label, folder, table = str(source), path.absolute().parent, _read_toml(path)
    with located(label):
        for key, value in (overrides or {}).items():
            _override(table, re.findall(r"[^.\[\]]+", key), value, key)
        typed = set(_texts_in(dict(overrides or {})))
        if "population" in table and not _OF_A_SEARCH & set(map(key_name, table)):
            raise InputError("this holds populations and no search; give it to `estlimits recast`")
        plain = _validated(Config, table).plain()
        _anchor_paths(plain, lambda path: _absolute(path, folder, may_be_here=path in typed))
        limit = plain["limit"]
        if limit.get("plugin_path") is None and any(":" in test for test in limit["tests"]):
            limit["plugin_path"] = list(dict.fromkeys([str(folder), str(Path.cwd())]))
        config = _validated(Config, plain)
        _ = config.periods  # An incomplete period is refused here, under the config's name.
        return config


def load_recast_config(source: Any, overrides: Mapping[str, Any] | None = None) -> RecastConfig:
    """Read populations from a file, a dictionary with the same keys, or one or more blocks.

    Of a run's whole config, only the populations and the keys that a recast may change are taken.
    """
    label, folder = "populations", Path.cwd()
    if isinstance(source, str | os.PathLike):
        label, folder, source = (
            str(source),
            Path(source).absolute().parent,
            _read_toml(Path(source)),
        )
    elif not isinstance(source, Mapping) or "name" in source:
        source = {"population": source}
    table = {key_name(str(key)): value for key, value in source.items()}
    table = copy.deepcopy(table) if overrides else table
    if _OF_A_SEARCH & set(table):
        table = {key: table[key] for key in RecastConfig.model_fields if key in table}
        if isinstance(limit := table.get("limit"), dict):
            table["limit"] = {
                k: x for k, x in limit.items() if key_name(k) in RecastLimit.model_fields
            }
    with located(label):
        for key, value in (overrides or {}).items():
            _override(table, re.findall(r"[^.\[\]]+", key), value, key)
        config = _validated(RecastConfig, table)
        if not any(isinstance(block.distance, DistanceTable) for block in config.population):
            return config
        plain = config.model_dump(exclude_none=True)
        _anchor_paths(plain, lambda path: _absolute(path, folder, may_be_here=False))
        return _validated(RecastConfig, plain)


def load_file_table(table: Mapping[str, Any], place: str) -> FileTable:
    """Check a file's keys that stand in no config, such as an overlay's."""
    with located(place):
        return _validated(FileTable, dict(table))


def _texts_in(value: Any) -> Iterator[str]:
    """Give every text in a value, however deep it lies in lists and tables."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for entry in value:
            yield from _texts_in(entry)
    else:
        yield str(value)


def parse_override(text: str) -> tuple[str, Any]:
    """Split "section.key=value" into the key and the value, which is TOML or else a string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text!r} must look like section.key=value")
    try:
        parsed = tomllib.loads(f"value = {value}")
    except (tomllib.TOMLDecodeError, RecursionError):
        return key.strip(), value.strip()
    return key.strip(), parsed["value"] if len(parsed) == 1 else value


def to_toml(plain: Mapping[str, Any]) -> str:
    return tomli_w.dumps(plain)


def _read_toml(path: Path) -> dict[str, Any]:
    require_file(path)
    if path.stat().st_size > MAX_CONFIG_BYTES:
        raise InputError(
            f"{path}: over {MAX_CONFIG_BYTES // 2**20} MiB, the limit for a config; is it "
            "a data file?"
        )
    with reading(path, "config"):
        text = decode(path.read_bytes()).rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}{_syntax_hint(text, str(error))}"
        ) from error


def _syntax_hint(text: str, message: str) -> str:
    """Advice on the line that a TOML error names, if it has a common slip."""
    number = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    for pattern, hint in (
        ("[“”„‘’]", 'use straight quotes, "like these"'),
        ("\u00a0", "the line holds a no-break space"),
        (r"\\", "write paths with / and not \\"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
        (r"=\s*-?\d+,\d+\s*(#|$)", "write numbers with a decimal point"),
        (r"=\s*[^\s\"'\[{]", 'text and quantities need quotes, as in "1 yr"'),
    ):
        if re.search(pattern, line):
            return f"; {hint}"
    return ""


def _override(table: Any, path: list[str], value: Any, key: str) -> None:
    """Set the key at `path`. In a list of blocks, a path with no number sets it in each."""
    if isinstance(table, list) and path and not path[0].isdecimal():
        for block in table:
            _override(block, path, copy.deepcopy(value), key)
        return
    if not path or not isinstance(table, dict | list):
        raise InputError(f"cannot set {key!r}: it is not a key inside a section")
    name: Any
    if isinstance(table, list):
        name = int(path[0])
        if name >= len(table):
            raise InputError(f"cannot set {key!r}: there are {len(table)} entries, counted from 0")
    else:
        name = next((known for known in table if key_name(known) == key_name(path[0])), path[0])
        table.setdefault(name, {})
    if len(path) == 1:
        table[name] = value
    else:
        # A key for a file that was only named makes a table of it.
        if isinstance(table[name], str) and key_name(path[1]) in SegmentsTable.model_fields:
            table[name] = {"file": table[name]}
        _override(table[name], path[1:], value, key)


def _validated(kind: type[_Model], table: dict[str, Any]) -> _Model:
    """Validate a config, and word pydantic's first error for users."""
    try:
        return kind.model_validate(table)
    except ValidationError as failure:
        error = failure.errors()[0]
    steps = [step for step in error["loc"] if not str(step).startswith(("(", "["))]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    place = place.lstrip(".")
    if error["type"] == "missing":
        raise InputError(
            f"{place} is missing" if len(steps) > 1 else f"the section [{place}] is missing"
        )
    if error["type"] == "value_error":
        cause = str(error["ctx"]["error"])
    elif error["type"] == "model_type":
        cause = f"must be a section, but is {error['input']!r:.80}"
    elif error["type"] in ("string_too_long", "too_long"):
        things = "characters" if isinstance(error["input"], str) else "entries"
        most, given = error["ctx"]["max_length"], len(error["input"])
        cause = f"may have up to {most:,} {things}, but has {given:,}"
    elif error["type"] in ("string_too_short", "too_short") and not error["input"]:
        cause = "must not be empty"
    else:
        cause = f"{error['msg'].replace('Input should', 'should')}, but is {error['input']!r:.80}"
    raise InputError(f"{place}: {cause}" if place else cause)


def sections_in(plain: Any, key: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Every section of a config, however deep, with the key that it stands under."""
    if isinstance(plain, list):
        for item in plain:
            yield from sections_in(item, key)
    elif isinstance(plain, dict):
        yield key, plain
        for inner in _SECTIONS_WITH_PATHS & set(plain):
            yield from sections_in(plain[inner], inner)


def _anchor_paths(plain: dict[str, Any], absolute: Callable[[str], str]) -> None:
    """Replace each path in a config by `absolute(path)`."""

    def anchored(value: Any, of_path: Callable[[str], str] = absolute) -> Any:
        """Anchor a path, a table with a `file`, or a list of either. Times are left alone."""
        if isinstance(value, str):
            return of_path(value)
        if isinstance(value, list):
            return [anchored(entry, of_path) for entry in value]
        if isinstance(value, dict) and "file" in value:
            return value | {"file": anchored(value["file"])}
        if isinstance(value, dict):
            return {detector: anchored(entry, of_path) for detector, entry in value.items()}
        return value

    def curve(name: str) -> str:
        return BUILT_IN_CURVE if name.strip().upper() == BUILT_IN_CURVE else absolute(name)

    for _, section in sections_in(plain):
        for key in set(section) & _KEYS_OF_PATHS:
            section[key] = anchored(section[key])
        if "asd" in section:
            section["asd"] = anchored(section["asd"], curve)


def _absolute(text: str, folder: Path, may_be_here: bool) -> str:
    """Make a path or a glob absolute, starting at the config's folder.

    A path typed on the command line `may_be_here`: it may also start at the working folder.
    """
    if "\0" in text:
        raise InputError(f"{text!r} is not a path")
    path = Path(os.path.expanduser(text.strip()))  # noqa: PTH111 (pathlib's raises on an unknown user)
    for base in (folder, Path.cwd()) if may_be_here else (folder,):
        if os.path.lexists(base / path):
            return _without_dots(base / path)
        pattern = str(Path(glob.escape(str(base))) / path)
        if glob.has_magic(text) and glob.glob(pattern, recursive=True):  # noqa: PTH207
            return pattern
    return _without_dots(folder / path)


def _without_dots(path: Path) -> str:
    # The name itself is kept: a pipeline's other tables lie beside a link, not beside its target.
    return str(path.parent.resolve() / path.name if path.name != ".." else path.resolve())
