"""A config as a list of periods, whether or not it has [[period]]; and whether each is complete."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from estlimits._tools.errors import InputError
from estlimits.config.file_sections import BackgroundSection, InjectionsSection, ZeroLagSection

if TYPE_CHECKING:
    from estlimits.config.schema import (
        ClassSection,
        Config,
        LimitSection,
        SearchKeys,
        SimulationSection,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Period:
    """One period's sections, with the keys that it shares with other periods filled in.

    `background` and `zerolag` are the period's own or, if it has none, its first class's.
    """

    name: str
    weight: float
    background: BackgroundSection
    zerolag: ZeroLagSection
    injections: list[InjectionsSection]
    classes: list[ClassSection]
    simulation: SimulationSection
    limit: LimitSection

    @property
    def is_by_rate(self) -> bool:
        """Whether its events are ranked by the pipeline's false-alarm rates."""
        return self.zerolag.is_by_rate or any(block.ranked.is_by_rate for block in self.injections)

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that turns the files' statistic into one where larger is louder."""
        if self.background.louder == "lower" and not self.is_by_rate:
            return -1
        return 1

    @property
    def has_events(self) -> bool:
        """Whether every class has a zero-lag's events, and not only a livetime."""
        zerolags = [view.zerolag for view in self.of_classes.values()]
        return all(zerolag.file or zerolag.simulated for zerolag in zerolags)

    @cached_property
    def of_classes(self) -> dict[str, Period]:
        """Each class's view of the period, with its own background and zero-lag if it has them.

        The views are keyed by the class's name. A period without classes has one, named "".
        """
        if not self.classes:
            return {"": self}
        views = {}
        for event_class in self.classes:
            views[event_class.name] = replace(
                self,
                background=event_class.background or self.background,
                zerolag=event_class.zerolag or self.zerolag,
            )
        return views

    def at(self, place: str) -> str:
        """Put the period's name, if it has one, before a place that a message names."""
        return f"period {self.name!r}, {place}" if self.name else place


def build_periods(config: Config) -> list[Period]:
    """Work out `Config.periods`, and refuse any period that is incomplete."""
    if config.period is None:
        return [_build_period(config, config.limit)]
    _refuse_same_names("periods", [keys.name for keys in config.period])
    return [
        _build_period(keys, config.limit, name=keys.name, weight=keys.weight)
        for keys in config.period
    ]


def sign_of(periods: list[Period]) -> int:
    """Give the sign that turns the search's statistic into the user's.

    On the common scale of several parts, larger is always louder.
    """
    if len(periods) == 1 and len(periods[0].classes) <= 1:
        return periods[0].sign
    return 1


def is_closed(periods: list[Period]) -> bool:
    """Say whether the box is closed. One zero-lag that says so closes them all."""
    for period in periods:
        for view in period.of_classes.values():
            if view.zerolag.closed or view.zerolag.stand_in:
                return True
    return False


def stand_in_of(periods: list[Period]) -> str | None:
    """Name the slides that stand in for the zero-lag. Each period needs one, or none may."""
    if not any(period.zerolag.stand_in for period in periods):
        return None
    names = []
    for period in periods:
        slide = period.zerolag.stand_in
        if not slide or period.is_by_rate or not period.background.file:
            raise InputError(
                "zerolag.stand_in: every period needs one, and a background file to take it from"
            )
        labels = [label if isinstance(label, str) else f"{label:g}" for label in slide]
        names.append(", ".join(labels))
    return " or ".join(dict.fromkeys(names))


def _build_period(
    keys: SearchKeys, limit: LimitSection, *, name: str = "", weight: float | None = None
) -> Period:
    """Build one period, and check that each of its classes can be ranked."""
    classes = keys.classes or []
    prefix = f"period {name!r}: " if name else ""
    _refuse_same_names("classes", [event_class.name for event_class in classes])
    if weight is not None and limit.weights == "volume":
        raise InputError(f'{prefix}give its `weight` or limit.weights = "volume", not both')

    background = keys.background
    zerolag = keys.zerolag
    for event_class in classes:
        if background is None:
            background = event_class.background
        if zerolag is None:
            zerolag = event_class.zerolag
    if zerolag is None:
        # If all the sections are missing, the message names the first.
        lacking = "zerolag" if background or keys.injections else "background"
        raise InputError(f"{prefix}the section [{lacking}] is missing")

    period = Period(
        name=name,
        weight=weight or 1.0,
        background=background or BackgroundSection(),
        zerolag=zerolag,
        injections=keys.injections,
        classes=classes,
        simulation=keys.simulation,
        limit=limit,
    )
    if not classes:
        _require_rankable(period, keys.background, zerolag, prefix)
    for event_class in classes:
        class_prefix = period.at(f"class {event_class.name!r}: ")
        class_background = event_class.background or keys.background
        class_zerolag = event_class.zerolag or keys.zerolag
        if class_zerolag is None:
            raise InputError(f"{class_prefix}it has no zero-lag; give it a [class.zerolag]")
        _require_rankable(period, class_background, class_zerolag, class_prefix)
    _require_sortable(period, prefix)
    return period


def _require_rankable(
    period: Period, background: BackgroundSection | None, zerolag: ZeroLagSection, prefix: str
) -> None:
    """Refuse a class whose events cannot be ranked. `prefix` names it in the message."""
    simulates_injections = any(block.file is None for block in period.injections)
    simulates_zerolag = zerolag.simulated and zerolag.file is None
    is_made_here = simulates_injections or simulates_zerolag
    if period.is_by_rate:
        injections_by_statistic = any(block.ranked.statistic for block in period.injections)
        zerolag_by_statistic = bool(zerolag.file) and not zerolag.is_by_rate
        if is_made_here or injections_by_statistic or zerolag_by_statistic:
            raise InputError(
                f"{prefix}the zero-lag and the injections must be ranked alike: give each `far` or "
                "`ifar`, or give each a `statistic` and name a background"
            )
        return
    if zerolag.far_cut is not None:
        raise InputError(f"{prefix}zerolag.far_cut goes with `far` or `ifar`")
    if background is None:
        if period.classes:
            raise InputError(f"{prefix}it has no background; give it a [class.background]")
        raise InputError(
            f"{prefix}the section [background] is missing; to do without, give [zerolag] `far` or "
            "`ifar`"
        )
    if not background.has_events:
        raise InputError(f"{prefix}background: needs a `file`, or simulated = true")
    lower_is_louder = background.louder == "lower"
    if lower_is_louder and (is_made_here or background.file is None):
        raise InputError(f'{prefix}louder = "lower" cannot go with the simulated search, an SNR')
    if background.louder != period.background.louder:
        raise InputError(
            f"{prefix}the classes of a period share one statistic, so they must agree on `louder`"
        )


def _require_sortable(period: Period, prefix: str) -> None:
    """Refuse a period whose events cannot be sorted into its classes."""
    classes = period.classes
    if len(classes) <= 1 and not any(event_class.where for event_class in classes):
        return
    if any(block.file is None for block in period.injections):
        raise InputError(f"{prefix}the simulated search cannot sort its injections into classes")
    keys = ["zerolag"] if period.is_by_rate else ["background", "zerolag"]
    class_without_cuts = None
    for event_class in classes:
        shared_keys = [key for key in keys if getattr(event_class, key) is None]
        for key in shared_keys:
            section = getattr(period, key)
            if section.file is None and section.simulated:
                raise InputError(
                    f"{prefix}the {key} is simulated here, so it has no columns to sort into "
                    "classes"
                )
            if section.file is not None and class_without_cuts is not None:
                raise InputError(
                    f"{prefix}class {event_class.name!r} has no {key}: "
                    f"class {class_without_cuts!r} has no cuts, so it takes every event. "
                    "List the class without cuts last"
                )
        if class_without_cuts is None and not event_class.where:
            class_without_cuts = event_class.name


def _refuse_same_names(what: str, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"two {what} are both named {name!r}")
        seen.add(name)
