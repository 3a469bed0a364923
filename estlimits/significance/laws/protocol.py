"""What the stacking tests ask of the noise, whether a search has one part or several."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats
from estlimits.measurements.background import Bounds


class BinnedNoise(NamedTuple):
    """Each bin's count is a sum: a negative binomial for each part with a background, which has a
    column of `shapes` and one of `ratios`; and a Poisson count with one of `means`."""

    shapes: Floats
    ratios: Floats
    means: Floats


class CountLaw(Hashable, Protocol):
    @property
    def deepest(self) -> float:
        """The bound that takes in every ranked event."""

    def fap(self, bounds: ArrayLike, events: ArrayLike) -> Floats:
        """The chance that noise puts `events` or more within each bound."""

    def critical(self, faps: ArrayLike, k: int, strictly: bool = False) -> Bounds:
        """For i = 1…k, along a new last axis, the largest bound at which i events have at most
        each FAP, or `strictly` less."""

    def after(self, bounds: Bounds) -> Bounds:
        """The next larger bound at which the law is different."""

    def in_bins(self, bounds: Bounds, k: int) -> tuple[Floats, Floats]:
        """For the bin up to each rising bound: P(m) for m = 0…k − 1, and P(≥ m) for m = 1…k."""

    def binned(self, bounds: Bounds) -> BinnedNoise:
        """The law of the count in the bin up to each rising bound."""

    def largest_with(self, noise: Floats) -> Bounds:
        """The largest bound within which the `rank` law expects at most each mean count."""
