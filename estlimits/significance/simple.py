"""What the tests that return only a FAP have in common."""

from abc import ABC, abstractmethod

from estlimits.checks.background import mismatch_warnings, ranked_part
from estlimits.measurements import Background, ZeroLag
from estlimits.significance.result import Significance


class SimpleTest(ABC):
    def __call__(self, background: Background, zerolag: ZeroLag) -> Significance:
        ranked = ranked_part(background, zerolag)
        warnings = mismatch_warnings(background, zerolag)
        return Significance(
            fap=self._fap(background, ranked) if len(ranked) else 1.0,
            unranked=len(zerolag) - len(ranked),
            warnings=(
                *warnings,
                *self.background_warnings(background),
                *self._warnings(background, ranked),
            ),
        )

    def background_warnings(self, background: Background) -> list[str]:
        """What holds for any zero-lag, and so for a limit too."""
        return []

    @abstractmethod
    def _fap(self, background: Background, zerolag: ZeroLag) -> float:
        """Of a zero-lag that has events, all of them ranked."""

    def _warnings(self, background: Background, zerolag: ZeroLag) -> list[str]:
        return []
