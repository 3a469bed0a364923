"""How many noise events a zero-lag holds within a bound, given the background."""

from astropy.units import Quantity

from estlimits.measurements import Background
from estlimits.measurements.merged import MergedBackground
from estlimits.significance.laws.by_level import LevelLaw
from estlimits.significance.laws.by_rank import RankLaw
from estlimits.significance.laws.protocol import CountLaw
from estlimits.significance.priors import prior_named

__all__ = ["CountLaw", "RankLaw", "count_law"]


def count_law(background: Background, livetime: Quantity, prior: str) -> CountLaw:
    if isinstance(background, MergedBackground):
        return LevelLaw(prior_named(prior), background, background.share_of(livetime))
    return RankLaw(prior_named(prior), background.ratio(livetime), background.count)
