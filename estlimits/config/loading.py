"""From a TOML file and overrides to a Config whose paths stand alone."""

import copy
import glob
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, get_args

import tomli_w
from pydantic import ValidationError

from estlimits._tools.errors import InputError, as_path, located
from estlimits._tools.files import reading, require_file
from estlimits.config.populations import DistanceTable, PythonPopulation, RecastConfig, RecastLimit
from estlimits.config.schema import Config
from estlimits.config.side_files import FileTable, SegmentsTable
from estlimits.config.targets import TargetedConfig
from estlimits.config.values import Section, UnknownKey, key_name
from estlimits.readers.probe import decode

ConfigLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Config

_Model = TypeVar("_Model", bound=Section)
MAX_CONFIG_BYTES = 2**20
BUILT_IN_CURVE = "O1"
_KEYS_OF_PATHS = {"file", "plugin_path", "waveform_file", "segments", "vetoes", "known", "pygrb"}
_SECTIONS_WITH_PATHS = {
    "targets",
    "period",
    "class",
    "background",
    "zerolag",
    "livetime",
    "injections",
    "triggers",
    "simulation",
    "limit",
    "population",
    "distance",
}
_OF_A_SEARCH = {"background", "zerolag", "period", "targets"}
# Common slips in a line of TOML, each with its advice.
_SYNTAX_HINTS = (
    ("[“”„‘’]", 'use straight quotes, "like these"'),
    ("\u00a0", "the line holds a no-break space"),
    (r"\\", "write paths with / and not \\"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*-?\d+,\d+\s*(#|$)", "write numbers with a decimal point"),
    (r"=\s*[^\s\"'\[{]", 'text and quantities need quotes, as in "1 yr"'),
)


def load_config(source: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """Load the config of an all-sky search, and refuse a targeted one."""
    config = load_any_config(source, overrides)
    if isinstance(config, TargetedConfig):
        raise InputError("this config has [targets], and only `run` and `test` serve such a search")
    return config


def load_any_config(
    source: ConfigLike, overrides: Mapping[str, Any] | None = None
) -> Config | TargetedConfig:
    """Read and validate a config, and make its paths absolute.

    `overrides` maps "section.key" to a value. A dictionary's paths start at the working folder.
    """
    label = "config"
    folder = Path.cwd()
    if isinstance(source, Config):
        table = source.plain()
    elif isinstance(source, Mapping):
        table = copy.deepcopy(dict(source))
    else:
        path = as_path(source)
        label = str(source)
        folder = path.absolute().parent
        table = _read_toml(path)
    overrides = dict(overrides or {})
    with located(label):
        _apply_overrides(table, overrides)
        if "population" in table and _OF_A_SEARCH.isdisjoint(map(key_name, table)):
            raise InputError("this holds populations and no search; give it to `estlimits recast`")
        kind: type[Config | TargetedConfig] = Config
        if "targets" in map(key_name, table):
            kind = TargetedConfig
        plain = load_section(kind, table).plain()
        typed_texts = set(_texts_in(overrides))
        _anchor_paths(plain, lambda path: _absolute(path, folder, may_be_here=path in typed_texts))
        limit = plain["limit"]
        has_plug_ins = any(":" in test for test in limit["tests"])
        if has_plug_ins and limit.get("plugin_path") is None:
            limit["plugin_path"] = list(dict.fromkeys([str(folder), str(Path.cwd())]))
        config = load_section(kind, plain)
        if isinstance(config, Config):
            _ = config.periods  # An incomplete period is refused here, under the config's name.
        return config


def load_recast_config(source: Any, overrides: Mapping[str, Any] | None = None) -> RecastConfig:
    """Read populations from a file, a dictionary with the same keys, or one or more blocks.

    Of a run's whole config, only the populations and the keys that a recast may change are taken.
    """
    label = "populations"
    folder = Path.cwd()
    if isinstance(source, str | os.PathLike):
        label = str(source)
        folder = Path(source).absolute().parent
        source = _read_toml(Path(source))
    elif not isinstance(source, Mapping) or _is_one_population(source):
        source = {"population": source}
    table = {key_name(str(key)): value for key, value in source.items()}
    if overrides:
        table = copy.deepcopy(table)
    if not _OF_A_SEARCH.isdisjoint(table):
        table = _keys_for_recast(table)
    with located(label):
        _apply_overrides(table, overrides or {})
        config = load_section(RecastConfig, table)
        if not any(isinstance(block.distance, DistanceTable) for block in config.population):
            return config
        plain = config.model_dump(exclude_none=True)
        _anchor_paths(plain, lambda path: _absolute(path, folder, may_be_here=False))
        return load_section(RecastConfig, plain)


def _is_one_population(table: Mapping[str, Any]) -> bool:
    """Tell whether a dictionary is a single population's block, and not a whole file's keys."""
    keys = {key_name(str(key)) for key in table}
    return "population" not in keys and not keys.isdisjoint(PythonPopulation.model_fields)


def _keys_for_recast(run: dict[str, Any]) -> dict[str, Any]:
    """Pick from a run's config the keys that a recast takes."""
    table = {key: run[key] for key in RecastConfig.model_fields if key in run}
    limit = table.get("limit")
    if isinstance(limit, dict):
        changeable = RecastLimit.model_fields
        table["limit"] = {key: value for key, value in limit.items() if key_name(key) in changeable}
    return table


def load_file_table(table: Mapping[str, Any], place: str) -> FileTable:
    """Check a file's keys that stand in no config, such as an overlay's."""
    with located(place):
        return load_section(FileTable, dict(table))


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
    if len(parsed) > 1:
        # The text has further lines, which TOML took for other keys.
        return key.strip(), value
    return key.strip(), parsed["value"]


def to_toml(plain: Mapping[str, Any]) -> str:
    """Write a config's dictionary as the text of a TOML file."""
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
        hint = _syntax_hint(text, error)
        raise InputError(f"{path}: this is not valid TOML: {error}{hint}") from error


def _syntax_hint(text: str, error: Exception) -> str:
    """Advise on the line that a TOML error names, if it has a common slip."""
    # Before Python 3.14, tomllib gives the line's number only in its message.
    named = re.search(r"line (\d+)", str(error))
    if named is None:
        return ""
    line = text.split("\n")[int(named[1]) - 1]
    for pattern, hint in _SYNTAX_HINTS:
        if re.search(pattern, line):
            return f"; {hint}"
    return ""


def _apply_overrides(table: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Set keys such as "limit.seed" or "injections[0].file" in a config's table."""
    for key, value in overrides.items():
        steps = re.findall(r"[^.\[\]]+", key)
        _override(table, steps, value, key)


def _override(table: Any, steps: list[str], value: Any, key: str) -> None:
    """Follow `steps` into a table, and set the value there. `key` is for messages.

    In a list of blocks, a step that is not a number sets the value in each block.
    """
    if not steps or not isinstance(table, dict | list):
        raise InputError(f"cannot set {key!r}: it is not a key inside a section")
    step, *further = steps
    name: Any
    if isinstance(table, dict):
        spellings = [spelling for spelling in table if key_name(spelling) == key_name(step)]
        name = spellings[0] if spellings else step
        table.setdefault(name, {})
    elif step.isdecimal():
        name = int(step)
        if name >= len(table):
            raise InputError(f"cannot set {key!r}: there are {len(table)} entries, counted from 0")
    else:
        for block in table:
            _override(block, steps, copy.deepcopy(value), key)
        return
    if not further:
        table[name] = value
        return
    # A key for a file that was only named makes a table of it.
    if isinstance(table[name], str) and key_name(further[0]) in SegmentsTable.model_fields:
        table[name] = {"file": table[name]}
    _override(table[name], further, value, key)


def load_section(model: type[_Model], table: dict[str, Any]) -> _Model:
    """Validate a config, and word pydantic's first error for users."""
    try:
        return model.model_validate(table)
    except ValidationError as failure:
        error = failure.errors()[0]
    # A step in brackets is the tag of one of a value's forms, and no key.
    steps = [step for step in error["loc"] if not str(step).startswith(("(", "["))]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    place = place.lstrip(".")
    if error["type"] == "missing":
        if len(steps) > 1:
            raise InputError(f"{place} is missing")
        raise InputError(f"the section [{place}] is missing")
    cause = _cause_of(error)
    refusal = error.get("ctx", {}).get("error")
    if isinstance(refusal, UnknownKey):
        homes = _sections_with(model, key_name(refusal.key))
        if homes and not place:
            paths = " or ".join(f"'{home}.{key_name(refusal.key)}'" for home in homes)
            cause = f"unknown key {refusal.key!r}; did you mean {paths}?"
        elif len(homes) == 1:
            cause += f" (the section `{homes[0]}` has such a key)"
    raise InputError(f"{place}: {cause}" if place else cause)


def _sections_with(model: type[Section], key: str) -> list[str]:
    """Name the sections of a config that have this key."""
    names = []
    for name, field in model.model_fields.items():
        if any(key in section.model_fields for section in _section_types(field.annotation)):
            names.append(field.alias or name)
    return names


def _section_types(annotation: Any) -> Iterator[type[Section]]:
    """Give each kind of section that a key's type allows, singly or in a list."""
    for argument in get_args(annotation):
        yield from _section_types(argument)
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation


def _cause_of(error: Mapping[str, Any]) -> str:
    """Say in a user's words what pydantic found wrong with a value."""
    value = error["input"]
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if error["type"] == "model_type":
        return f"must be a section, but is {value!r:.80}"
    if error["type"] in ("string_too_long", "too_long"):
        things = "characters" if isinstance(value, str) else "entries"
        most = error["ctx"]["max_length"]
        return f"may have up to {most:,} {things}, but has {len(value):,}"
    if error["type"] in ("string_too_short", "too_short") and not value:
        return "must not be empty"
    demand = error["msg"].replace("Input should", "should")
    return f"{demand}, but is {value!r:.80}"


def sections_in(plain: Any, key: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """List every section of a config, however deep, with the key that it stands under."""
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

    def absolute_unless_built_in(curve: str) -> str:
        if curve.strip().upper() == BUILT_IN_CURVE:
            return BUILT_IN_CURVE
        return absolute(curve)

    for _, section in sections_in(plain):
        for key in set(section) & _KEYS_OF_PATHS:
            section[key] = anchored(section[key])
        if "asd" in section:
            section["asd"] = anchored(section["asd"], absolute_unless_built_in)


def _absolute(text: str, folder: Path, *, may_be_here: bool) -> str:
    """Make a path or a glob absolute, starting at the config's folder.

    A path typed on the command line `may_be_here`: it may also start at the working folder.
    """
    if "\0" in text:
        raise InputError(f"{text!r} is not a path")
    path = Path(os.path.expanduser(text.strip()))  # noqa: PTH111 (pathlib's raises on an unknown user)
    bases = [folder, Path.cwd()] if may_be_here else [folder]
    for base in bases:
        if os.path.lexists(base / path):
            return _without_dots(base / path)
        pattern = str(Path(glob.escape(str(base))) / path)
        if glob.has_magic(text) and glob.glob(pattern, recursive=True):  # noqa: PTH207
            return pattern
    return _without_dots(folder / path)


def _without_dots(path: Path) -> str:
    """Resolve the dots and links in a path's folders."""
    if path.name == "..":
        return str(path.resolve())
    # The name itself is kept: a pipeline's other tables lie beside a link, not beside its target.
    return str(path.parent.resolve() / path.name)
