"""Keys that a config states once are copied to each period and class, before it is validated.

The nearer section wins, except that cuts, segments and vetoes add up, and a closed box stays
closed. A value of the wrong type is passed on as it is, for the validation to name.
"""

from typing import Any

from estlimits._tools.errors import InputError
from estlimits.config.values import key_name, listed
from estlimits.measurements.search import MAX_PARTS

_CUTS = ("where", "keep_where", "found_where")
_TIME_KEYS = ("segments", "vetoes")
# A section that gives one of these keys takes none of the others from the shared section.
_ALTERNATIVES = (
    ("statistic", "far", "ifar"),
    ("hrss", "distance", "redshift"),
    ("frequency", "frequency_column"),
    ("chirp_distance", "chirp_mass"),
)
# A section that changes one of these keys does not take the shared keys that served it.
_SERVED_BY = {"distribution": ("index", "density"), "drawn_in": ("chirp_distance", "chirp_mass")}
_UNIT_OF = {"far": "far_unit", "ifar": "ifar_unit", "distance": "distance_unit"}
_TRUE = ("true", "t", "yes", "y", "on", "1")
_OF_A_PERIOD = ("background", "zerolag", "injections", "class", "simulation")


def share_keys(config: dict[str, Any]) -> dict[str, Any]:
    """Copy the top-level sections' keys into each period, and each period's into its classes."""
    config = _tidy(config)
    if "period" not in config:
        return _share_with_classes(config)
    shared = _take_out(config, _OF_A_PERIOD)
    periods = listed(config["period"])
    _refuse_too_many_parts(shared, periods)
    if len(periods) > 1:
        _refuse_files_of_shared_classes(shared)
    config["period"] = [_share_with_period(shared, period) for period in periods]
    return config


def _take_out(table: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    """Move those of these keys that a table has into a table of their own."""
    return {key: table.pop(key) for key in keys if key in table}


def _share_with_period(shared: dict[str, Any], local: Any) -> Any:
    """Build one period's sections from the `shared` keys and its `local` ones."""
    if not isinstance(local, dict):
        return local
    local = _tidy(local)
    analysed_time = _take_out(local, _TIME_KEYS)
    if analysed_time:
        local["zerolag"] = _merge(analysed_time, local.get("zerolag", {}), _TIME_KEYS)
    period = shared | local
    for key in ("background", "zerolag", "simulation"):
        if key in shared and key in local:
            period[key] = _merge(shared[key], local[key], _TIME_KEYS)
    if shared.get("injections") and local.get("injections"):
        period["injections"] = _merge_blocks(
            listed(shared["injections"]), listed(local["injections"])
        )
    return _share_with_classes(period)


def _merge_blocks(shared: list[Any], local: list[Any]) -> list[Any]:
    """Pair the shared [[injections]] blocks with a period's. A single one serves them all."""
    if len(shared) == 1:
        shared = shared * len(local)
    elif len(local) == 1:
        local = local * len(shared)
    elif len(shared) != len(local):
        raise InputError(
            f"the {len(shared)} [[injections]] blocks cannot be paired with a period's "
            f"{len(local)}; state the shared keys in one block"
        )
    return [_merge(*pair) for pair in zip(shared, local, strict=True)]


def _share_with_classes(period: dict[str, Any]) -> dict[str, Any]:
    """Copy a period's [background] and [zerolag] into the classes that have their own."""
    classes = listed(period.get("class", []))
    if not classes or not all(isinstance(event_class, dict) for event_class in classes):
        return period
    classes = [_tidy(event_class) for event_class in classes]
    period = period | {"class": classes}
    for key in ("background", "zerolag"):
        if key not in period:
            continue
        owners = [event_class for event_class in classes if key in event_class]
        for event_class in owners:
            event_class[key] = _merge(period[key], event_class[key], _TIME_KEYS)
        if len(owners) == len(classes):
            del period[key]
    return period


def _merge(shared: Any, local: Any, adding_up: tuple[str, ...] = ()) -> Any:
    """Merge a section's `shared` and `local` keys. Cuts add up, as do the keys in `adding_up`."""
    if not isinstance(shared, dict):
        return shared
    if not isinstance(local, dict):
        return local
    local = _tidy(local)
    shared = _without_superseded(_tidy(shared), local)
    merged = shared | local
    for key in (*_CUTS, *adding_up):
        if key in shared and key in local:
            inherited = listed(shared[key])
            added = [entry for entry in listed(local[key]) if entry not in inherited]
            merged[key] = inherited + added
    # A box that is closed anywhere above cannot be opened below.
    if str(shared.get("closed")).lower() in _TRUE:
        merged = {key: value for key, value in merged.items() if key_name(str(key)) != "closed"}
        merged["closed"] = True
    if "triggers" in shared and "triggers" in local:
        merged["triggers"] = _merge(shared["triggers"], local["triggers"])
    return merged


def _without_superseded(shared: dict[str, Any], local: dict[str, Any]) -> dict[str, Any]:
    """Leave out the shared keys that do not go with what the local section chooses."""
    superseded = set()
    for alternatives in _ALTERNATIVES:
        if not any(key in local for key in alternatives):
            continue
        for key in set(alternatives) - set(local):
            superseded.add(key)
            if key in _UNIT_OF:
                superseded.add(_UNIT_OF[key])
    for key, serving in _SERVED_BY.items():
        is_in_both = key in shared and key in local
        if is_in_both and key_name(str(shared[key])) != key_name(str(local[key])):
            superseded.update(serving)
    return {key: value for key, value in shared.items() if key not in superseded}


def _refuse_too_many_parts(shared: dict[str, Any], periods: list[Any]) -> None:
    """Count the parts before any keys are copied. A period without classes is one part."""
    parts = 0
    for period in periods:
        if isinstance(period, dict):
            classes = _tidy(period).get("class", shared.get("class"))
            parts += 1 if classes is None else len(listed(classes))
    if parts > MAX_PARTS:
        raise InputError(f"a search may have up to {MAX_PARTS} parts")


def _refuse_files_of_shared_classes(shared: dict[str, Any]) -> None:
    """Refuse a file in a top-level [[class]], as every period would read it."""
    for event_class in listed(shared.get("class", [])):
        if not isinstance(event_class, dict):
            continue
        for key, section in _tidy(event_class).items():
            if isinstance(section, dict) and "file" in _tidy(section):
                raise InputError(
                    f"[class.{key}] names one file for every period; give each period its own "
                    f"[[period.class]], with a [period.class.{key}]"
                )


def _tidy(table: dict[str, Any]) -> dict[str, Any]:
    """Give each key its usual spelling. A key that is given twice is left for the validation."""
    tidy = {key_name(str(key)): value for key, value in table.items()}
    if len(tidy) < len(table):
        return dict(table)
    return tidy
