"""limits.json and results.h5: writing them, and reading them back."""

import copy
import dataclasses
import io
import itertools
import json
import os
import re
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np
from pydantic import ValidationError

from estlimits._tools.errors import InputError, as_path, located
from estlimits._tools.files import RECORD_NAME, reading, record_of, require_file
from estlimits._tools.records import Record, from_plain, strict, to_plain
from estlimits._tools.units import RATE_DENSITY, RATE_DENSITY_NAME
from estlimits.doubts import Doubt
from estlimits.limits.result import Trace
from estlimits.response.populations import STAR_FORMATION, SourceWords
from estlimits.response.recasting import PopulationLimit
from estlimits.response.record import (
    FORMAT,
    MAX_BYTES,
    RESPONSE_NAME,
    Response,
    TooLargeError,
    check_bytes,
    parse_response,
)
from estlimits.results.records import Curves, Recast, Results, ZeroLagResults, doubts_of, verdict_of
from estlimits.results.targeted import TargetedResults
from estlimits.sensitivities.efficiency import EfficiencyCurve
from estlimits.significance.registry import by_priority
from estlimits.studies import Study

FORMAT_VERSION = 4
JSON_NAME = "limits.json"
HDF5_NAME = "results.h5"
_TEXT_COLUMNS = ("waveform", "test", "status", "solver")
_RATE_COLUMNS = ("rate_density", "solver_error", "exact", "injection_error", "background_error")
_CURVE_COLUMNS = ("amplitude", "efficiency", "low", "high")
_NO_CURVE = -1
# Formats 1 to 3 hold these facts only as text.
_OLD_PLACE = re.compile(r"(?P<place>(period|class) '[^']*'(, class '[^']*')?): ")
_OLD_DESCRIPTION = re.compile(
    r"(?P<place>.*?)"
    r"(, (?P<evolution>at a rate that [^,]*))?"
    r"(, (?P<horizon>out to a redshift of [^,]*))?"
    r"(, (?P<energy>(each radiating|with log-normal energies|with a power law of energies).*))?",
    re.DOTALL,
)


def to_json(results: Results | ZeroLagResults | TargetedResults | Recast | Study) -> str:
    """Write any result as JSON. A run's curves and traces are left to its HDF5 file."""
    plain = to_plain(results)
    if isinstance(results, Results):
        del plain["curves"]
        for limit in plain["limits"]:
            del limit["trace"]
            limit["unit"] = RATE_DENSITY_NAME
    versioned = {"format_version": FORMAT_VERSION, **strict(plain)}
    return json.dumps(versioned, indent=1, allow_nan=False) + "\n"


def to_hdf5(results: Results | TargetedResults) -> bytes:
    """Write a run as HDF5: its JSON, its response, its limits as columns, its traces and curves."""
    if isinstance(results, TargetedResults):
        return _targeted_hdf5(results)
    text = to_json(results)
    limits = json.loads(text)["limits"]
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.attrs.update(
            format_version=FORMAT_VERSION,
            unit=RATE_DENSITY_NAME,
            simulated=" and ".join(results.simulated),
            closed_box=results.settings.closed_box,
        )
        file["json"] = text
        if results.response is not None:
            file["response"] = results.response.to_json()
        for name in _TEXT_COLUMNS:
            cells = [limit[name].replace("\0", " ") for limit in limits]
            file.create_dataset(f"limits/{name}", data=cells, dtype=h5py.string_dtype())
        for name in ("frequency", *_RATE_COLUMNS):
            file[f"limits/{name}"] = np.array([limit[name] for limit in limits], float)
        file["limits/trials"] = np.array([limit["trials"] for limit in limits], int)
        # Groups are numbered by their limit's row: a waveform's name could steer a path.
        traces = file.create_group("traces")
        for row, limit in enumerate(results.limits):
            if limit.trace is not None:
                for name, values in to_plain(limit.trace).items():
                    traces[f"{row}/{name}"] = values
        if results.curves is not None:
            for name, values in vars(results.curves).items():
                if values is not None:
                    file[f"curves/{name}"] = np.array(values, float)
    return content.getvalue()


def _targeted_hdf5(results: TargetedResults) -> bytes:
    """Write a targeted search as HDF5: its JSON, and its exclusions' curves, end to end."""
    curves = [exclusion.curve for exclusion in results.exclusions]
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.attrs.update(
            format_version=FORMAT_VERSION,
            simulated=" and ".join(results.simulated),
            closed_box=results.settings.closed_box,
        )
        file["json"] = to_json(results)
        lengths = [len(curve.amplitude) if curve else _NO_CURVE for curve in curves]
        file["curves/length"] = np.array(lengths, int)
        for name in _CURVE_COLUMNS:
            pieces = [getattr(curve, name) for curve in curves if curve]
            values = np.fromiter(itertools.chain.from_iterable(pieces), float)
            file.create_dataset(f"curves/{name}", data=values, compression="gzip", shuffle=True)
    return content.getvalue()


def _with_curves(results: TargetedResults, group: h5py.Group) -> TargetedResults:
    """Give each exclusion its stretch of the curves that are stored end to end."""
    columns = {name: group[name][()] for name in _CURVE_COLUMNS}
    exclusions = []
    start = 0
    for exclusion, length in zip(results.exclusions, group["length"][()].tolist(), strict=True):
        if length != _NO_CURVE:
            stretch = slice(start, start + length)
            start += length
            fields = {name: tuple(values[stretch].tolist()) for name, values in columns.items()}
            exclusion = dataclasses.replace(exclusion, curve=EfficiencyCurve(**fields))
        exclusions.append(exclusion)
    return dataclasses.replace(results, exclusions=exclusions)


def all_sky_only(results: Results | TargetedResults, whose: object = "these results") -> Results:
    """Give an all-sky search's results as they are, and refuse a targeted search's."""
    if isinstance(results, TargetedResults):
        raise InputError(f"{whose}: this needs an all-sky search, but the run is a targeted one")
    return results


def load(path: str | os.PathLike[str]) -> Results | TargetedResults:
    """Read back the results that `save` or `estlimits run` wrote.

    Parameters
    ----------
    path : path
        A run's folder, its `limits.json` or its `results.h5`.

    Returns
    -------
    Results or TargetedResults
        The solver's traces and the curves are included if the run's `results.h5` is there.

    Raises
    ------
    InputError
        If a file is damaged. Beside a damaged `results.h5`, `limits.json` can still be named.

    Examples
    --------
    >>> config = {"background": {"simulated": True, "livetime": "1000 yr"},
    ...           "zerolag": {"livetime": "1 yr"}, "limit": {"solver": "exact", "seed": 1},
    ...           "injections": [{"simulated": True, "waveform": "SG849Q9"}],
    ...           "simulation": {"injections": 5000}}
    >>> el.save(el.run(config), "simulated-run", report=False)
    >>> el.load("simulated-run").limit("SG849Q9", "est").status
    'ok'
    """
    path = as_path(path)
    is_folder = path.is_dir()
    if is_folder:
        path = _results_file_in(path)
    require_file(path)
    if path.suffix == ".h5" or h5py.is_hdf5(path):
        _, results = _from_hdf5(path)
        return results
    if path.suffix.lower() in (".csv", ".tex", ".toml", ".html"):
        raise InputError(f"{path}: give a run's output folder, or its {JSON_NAME}")
    with reading(path, "JSON"):
        plain = json.loads(path.read_bytes())
    results = _from_plain(plain, path)
    # The HDF5 file beside it adds the traces, curves and response, if it is of the same run.
    twin_path = path.with_name(HDF5_NAME)
    try:
        twin_plain, twin = _from_hdf5(twin_path)
    except InputError as error:
        if is_folder and twin_path.exists():
            raise InputError(f"{error}; to read the limits without it, give {path}") from error
        return results
    return twin if twin_plain == plain else results


def _results_file_in(folder: Path) -> Path:
    """Choose a folder's `limits.json`, or its `results.h5` if it has only that."""
    if (folder / JSON_NAME).exists():
        return folder / JSON_NAME
    if (folder / HDF5_NAME).exists():
        return folder / HDF5_NAME
    if (folder / "populations.json").exists():
        raise InputError(f"{folder}: this holds a recast and no run; see its populations.tex")
    return folder / JSON_NAME


def load_response(path: str | os.PathLike[str]) -> Response:
    """Read a search's response once, to give it to `recast` many times.

    Parameters
    ----------
    path : path
        A `response.json`, or the output folder that holds it.

    Returns
    -------
    Response
        docs/response.md describes its fields.

    Examples
    --------
    >>> el.load_response("outputs/demo").tests  # saved by `estlimits demo`
    ['let', 'est']
    """
    path = as_path(path)
    if path.is_dir() and _has_response_file(path):
        path /= RESPONSE_NAME
    elif path.is_dir() or path.name == JSON_NAME or path.suffix == ".h5":
        return response_of(all_sky_only(load(path), path), str(path))
    require_file(path)
    with located(path):
        check_bytes(path.stat().st_size)
    with reading(path, "response"):
        content = path.read_bytes()
    return parse_response(content, path)


def holds_response(path: Path) -> bool:
    """Tell whether a path is a response's JSON file, or a folder that has one."""
    if path.is_dir():
        return (path / RESPONSE_NAME).is_file()
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    with reading(path, "JSON"), path.open("rb") as file:
        return f'"{FORMAT}"'.encode() in file.read(MAX_BYTES)


def _has_response_file(folder: Path) -> bool:
    """Say whether a folder has a `response.json` of its own.

    One that the folder's run did not write is the user's, and may be of another search.
    """
    with reading(folder / RECORD_NAME, "JSON"):
        written = record_of(folder)
    if JSON_NAME in written and RESPONSE_NAME not in written:
        return False
    return (folder / RESPONSE_NAME).exists()


def response_of(results: Results, label: str = "these results") -> Response:
    """Give a run's response, or raise an error that starts with `label` and says why not."""
    if results.response is not None:
        return cast(Response, results.response)
    if results.no_response_reason is not None:
        raise InputError(f"{label}: there is no response, as {results.no_response_reason}")
    raise InputError(
        f"{label}: there is no response. Results of formats 1 and 2 have none, nor has a run "
        'without a test that has an exact solution, such as "est"; run the config again'
    )


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read back a study from its JSON file."""
    path = as_path(path)
    if path.suffix.lower() != ".json":
        raise InputError(f"{path}: give a study's JSON file, such as choose-k.json")
    require_file(path)
    with reading(path, "JSON"):
        plain = json.loads(path.read_bytes())
    if not isinstance(plain, dict) or "findings" not in plain or "format_version" not in plain:
        raise InputError(f"{path}: this does not hold an estlimits study")
    return _validated(Study, plain, path)


def _validated(kind: type[Record], plain: dict[str, Any], path: Path) -> Record:
    """Make a record of a file's JSON, or name the first fault in it."""
    if plain["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: its format version is {plain['format_version']!r}, and this release reads "
            f"up to {FORMAT_VERSION}; update estlimits"
        )
    try:
        return from_plain(kind, _with_roles(plain))
    except ValidationError as failure:
        error = failure.errors()[0]
        place = ".".join(map(str, error["loc"]))
        raise InputError(f"{path}: {place}: {error['msg']}") from None


def _from_plain(plain: Any, path: Path) -> Results | TargetedResults:
    """Make results of the JSON of any format, and bring an old one up to date."""
    if isinstance(plain, dict) and plain.get("format") == FORMAT:
        raise InputError(f"{path}: this is a response, which is for `recast` or `load_response`")
    if isinstance(plain, dict) and "targets" in plain and "format_version" in plain:
        return _targeted_from_plain(plain, path)
    if not isinstance(plain, dict) or "limits" not in plain or "format_version" not in plain:
        raise InputError(f"{path}: this does not hold the limits of an estlimits run")
    results = _validated(Results, plain | {"warnings": []}, path)
    waveforms = [summary.name for summary in results.waveforms]
    expected = set(itertools.product(waveforms, results.settings.tests))
    present = {(limit.waveform, limit.test) for limit in results.limits}
    if not expected or expected != present:
        raise InputError(f"{path}: `limits` does not have one entry for each waveform and test")
    if plain["format_version"] < 3:
        results = _from_version_2(results)
    if plain["format_version"] == 1:
        old_warnings = list(_validated(Results, plain, path).warnings)
        results = _from_version_1(results, old_warnings)
    if "verdict" not in plain:
        results = _from_version_3(results)
    return results


def _targeted_from_plain(plain: dict[str, Any], path: Path) -> TargetedResults:
    """Make a targeted search's results of its JSON, and refuse lists that do not fit together."""
    results = _validated(TargetedResults, plain | {"warnings": []}, path)
    if not results.targets:
        raise InputError(f"{path}: `targets` is empty")
    targets = [target.name for target in results.targets]
    waveforms = [summary.name for summary in results.waveforms]
    present = {(exclusion.target, exclusion.waveform) for exclusion in results.exclusions}
    if present != set(itertools.product(targets, waveforms)):
        raise InputError(f"{path}: `exclusions` lacks one entry for each target and waveform")
    present = {(limit.waveform, limit.test) for limit in results.energy_limits}
    if present != set(itertools.product(waveforms, results.settings.tests)):
        raise InputError(f"{path}: `energy_limits` lacks one entry for each waveform and test")
    return results


def _with_roles(plain: dict[str, Any]) -> dict[str, Any]:
    """Add what formats 1 to 3 hold only as text: each cut flow's role, and its known signals.

    Whatever has the wrong shape is left for the validation to name.
    """
    plain = dict(plain)
    for key in ("inputs", "side_files"):
        if isinstance(plain.get(key), list):
            plain[key] = [_with_role(cut_flow) for cut_flow in plain[key]]
    return plain


def _with_role(cut_flow: Any) -> Any:
    """Read an old cut flow's role from its section, and its known signals from their reasons."""
    if not isinstance(cut_flow, dict) or "role" in cut_flow:
        return cut_flow
    cut_flow = copy.deepcopy(cut_flow)
    section = str(cut_flow.get("section")).partition("[")[0]
    is_main_input = section in ("background", "zerolag", "injections")
    cut_flow["role"] = section if is_main_input else "side file"
    if isinstance(cut_flow.get("removed"), list):
        for removal in cut_flow["removed"]:
            if isinstance(removal, dict):
                removal["is_known_signal"] = str(removal.get("reason")).startswith("known signal")
    return cut_flow


def _from_version_3(results: Results) -> Results:
    """Add the verdict, the doubts' places and the populations' clauses, which format 3 lacks."""
    return dataclasses.replace(
        results,
        verdict=verdict_of(results.tests, results.settings.fap_threshold),
        doubts=tuple(_with_places(doubt) for doubt in results.doubts),
        populations=[_with_words(limit) for limit in results.populations],
    )


def _with_places(doubt: Doubt) -> Doubt:
    """Read the periods and classes that an old doubt's message starts with."""
    places = []
    rest = doubt.message
    while match := _OLD_PLACE.match(rest):
        places.append(match["place"])
        rest = rest[match.end() :]
    return dataclasses.replace(doubt, places=tuple(places))


def _with_words(limit: PopulationLimit) -> PopulationLimit:
    """Split an old population's description into its clauses."""
    match = _OLD_DESCRIPTION.fullmatch(limit.description)
    assert match is not None
    clauses = match.groupdict(default="")
    follows_star_formation = clauses["evolution"].endswith(STAR_FORMATION)
    words = SourceWords(**clauses, follows_star_formation=follows_star_formation)
    return dataclasses.replace(limit, words=words)


def _from_version_2(results: Results) -> Results:
    """Name the primary test, and mark each FAP as the formula's: format 2 has no other."""
    primary = by_priority(results.settings.tests)[0]
    return dataclasses.replace(
        results,
        settings=dataclasses.replace(results.settings, primary=primary),
        tests=[
            dataclasses.replace(test, fap_formula=test.fap, is_primary=test.test == primary)
            for test in results.tests
        ],
    )


def _from_version_1(results: Results, warnings: list[str]) -> Results:
    """Give each waveform the run's emission, and make doubts of the bare warnings of format 1."""
    emission = results.settings.emission
    waveforms = [
        summary if summary.in_distance else dataclasses.replace(summary, emission=emission)
        for summary in results.waveforms
    ]
    limits = []
    for limit in results.limits:
        doubts = tuple(_with_code(doubt) for doubt in limit.doubts)
        limits.append(dataclasses.replace(limit, doubts=doubts))
    return dataclasses.replace(
        results,
        waveforms=waveforms,
        limits=limits,
        doubts=tuple(doubts_of(limits)),
        warnings=warnings,
    )


def _with_code(doubt: Doubt) -> Doubt:
    """Give a code to format 1's warning on Euclidean space, which a change of energy renews."""
    if "where the Euclidean volume" in doubt.message:
        return Doubt("euclidean", doubt.message, "tighter")
    return doubt


def _from_hdf5(path: Path) -> tuple[Any, Results | TargetedResults]:
    """Read a `results.h5`. Return the JSON that it holds, and its whole results."""
    require_file(path)
    # From memory, so that it can be read on a disk that has no locks.
    with reading(path, "HDF5"), h5py.File(io.BytesIO(path.read_bytes())) as file:
        plain = json.loads(file["json"][()]) if "json" in file else None
        results = _from_plain(plain, path)
        if isinstance(results, TargetedResults):
            return plain, _with_curves(results, file["curves"])
        limits = list(results.limits)
        for row, group in file["traces"].items():
            trace = Trace(
                trials=tuple(group["trials"][()].tolist()),
                rate_density=group["rate_density"][()] * RATE_DENSITY,
                estimate=group["estimate"][()] * RATE_DENSITY,
            )
            limits[int(row)] = dataclasses.replace(limits[int(row)], trace=trace)
        arrays = {name: dataset[()].tolist() for name, dataset in file.get("curves", {}).items()}
        response = None
        try:
            if "response" in file:
                response = parse_response(file["response"][()], path)
        except TooLargeError as error:
            # The limits do not need it.
            results = dataclasses.replace(results, no_response_reason=error.reason)
    curves = None
    if arrays:
        curves = from_plain(Curves, {"zerolag": None} | arrays)
    return plain, dataclasses.replace(results, limits=limits, curves=curves, response=response)
