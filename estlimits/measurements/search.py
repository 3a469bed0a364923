"""A search: its background, how long it observed, and what it saw."""

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_livetime
from estlimits.measurements.background import Background
from estlimits.measurements.zerolag import ZeroLag


class Search:
    """What a search measured, apart from its injections.

    Parameters
    ----------
    background : the events of time-shifted data.
    livetime : T_0, the time that was observed. It may be left out if `zerolag` is given.
    zerolag : the events of that time. A null limit needs none.
    """

    def __init__(
        self,
        background: Background,
        livetime: QuantityLike | None = None,
        zerolag: ZeroLag | None = None,
    ) -> None:
        self.background, self.zerolag = background, zerolag
        self.livetime = _livetime_of(livetime, zerolag)

    def __repr__(self) -> str:
        return f"<Search: {self.livetime:g} against {self.background!r}>"


def as_search(
    background: Background | Search, livetime: QuantityLike | None, zerolag: ZeroLag | None = None
) -> Search:
    """For the public functions, which take a search either whole or as its pieces."""
    if not isinstance(background, Search):
        return Search(background, livetime, zerolag)
    if livetime is not None or zerolag is not None:
        raise InputError("a Search has its own livetime and zero-lag; leave out those arguments")
    return background


def _livetime_of(livetime: QuantityLike | None, zerolag: ZeroLag | None) -> Quantity:
    if zerolag is None:
        if livetime is None:
            raise InputError("a limit needs the zero-lag's `livetime`")
        return as_livetime(livetime)
    if livetime is not None and not u.isclose(as_livetime(livetime), zerolag.livetime, rtol=1e-9):
        raise InputError(f"`livetime` is {livetime}, but the zero-lag's is {zerolag.livetime}")
    return zerolag.livetime
