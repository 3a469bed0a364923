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
    shared = {key: config.pop(key) for key in _OF_A_PERIOD if key in config}
    periods = listed(config["period"])
    classes = [_tidy(p).get("class", shared.get("class")) for p in periods if isinstance(p, dict)]
    if sum(len(listed(of_period)) for of_period in classes) > MAX_PARTS:
        raise InputError(f"a search may have up to {MAX_PARTS} parts")
    if len(periods) > 1:
        _refuse_files_of_shared_classes(shared)
    config["period"] = [_period(shared, _tidy(p)) if isinstance(p, dict) else p for p in periods]
    return config


def _period(shared: dict[str, Any], local: dict[str, Any]) -> dict[str, Any]:
    """One period's sections, from the `shared` keys and its `local` ones."""
    if time := {key: local.pop(key) for key in _TIME_KEYS if key in local}:
        local["zerolag"] = _joined(time, local.get("zerolag", {}), _TIME_KEYS)
    period = shared | local
    for key in {"background", "zerolag", "simulation"} & set(shared) & set(local):
        period[key] = _joined(shared[key], local[key], _TIME_KEYS)
    if shared.get("injections") and local.get("injections"):
        period["injections"] = _blocks(listed(shared["injections"]), listed(local["injections"]))
    return _share_with_classes(period)


def _blocks(shared: list[Any], local: list[Any]) -> list[Any]:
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
    return [_joined(*pair) for pair in zip(shared, local, strict=True)]


def _share_with_classes(period: dict[str, Any]) -> dict[str, Any]:
    """Copy a period's [background] and [zerolag] into the classes that have their own."""
    classes = listed(period.get("class", []))
    if not classes or not all(isinstance(keys, dict) for keys in classes):
        return period
    period = period | {"class": [_tidy(keys) for keys in classes]}
    for key in {"background", "zerolag"} & set(period):
        for keys in period["class"]:
            if key in keys:
                keys[key] = _joined(period[key], keys[key], _TIME_KEYS)
        if all(key in keys for keys in period["class"]):
            del period[key]
    return period


def _joined(shared: Any, local: Any, adding_up: tuple[str, ...] = ()) -> Any:
    """Merge a section's `shared` and `local` keys. Cuts add up, as do the keys in `adding_up`."""
    if not isinstance(shared, dict) or not isinstance(local, dict):
        return local if isinstance(shared, dict) else shared
    shared, local = _tidy(shared), _tidy(local)
    for keys in _ALTERNATIVES:
        for key in set(keys) - set(local) if set(keys) & set(local) else ():
            shared.pop(key, None)
            shared.pop(_UNIT_OF.get(key, key), None)
    for key, serving in _SERVED_BY.items():
        choices = {key_name(str(section[key])) for section in (shared, local) if key in section}
        if len(choices) > 1:
            shared = {name: value for name, value in shared.items() if name not in serving}
    joined = shared | local
    for key in {*_CUTS, *adding_up} & set(shared) & set(local):
        cuts = listed(shared[key])
        joined[key] = cuts + [cut for cut in listed(local[key]) if cut not in cuts]
    # A box that is closed anywhere above cannot be opened below.
    if str(shared.get("closed")).lower() in _TRUE:
        joined = {key: value for key, value in joined.items() if key_name(str(key)) != "closed"}
        joined["closed"] = True
    if "triggers" in shared and "triggers" in local:
        joined["triggers"] = _joined(shared["triggers"], local["triggers"])
    return joined


def _refuse_files_of_shared_classes(shared: dict[str, Any]) -> None:
    for keys in listed(shared.get("class", [])):
        for key, section in _tidy(keys).items() if isinstance(keys, dict) else ():
            if isinstance(section, dict) and "file" in _tidy(section):
                raise InputError(
                    f"[class.{key}] names one file for every period; give each period its own "
                    f"[[period.class]], with a [period.class.{key}]"
                )


def _tidy(table: dict[str, Any]) -> dict[str, Any]:
    """Give each key its usual spelling. A key that is given twice is left for the validation."""
    names = [key_name(str(key)) for key in table]
    is_clear = len(set(names)) == len(names)
    return dict(zip(names, table.values(), strict=True)) if is_clear else dict(table)
