"""A paragraph for a paper that states how a run's limits were found, and what it cites."""

import re
import textwrap
from collections.abc import Sequence

from astropy.units import Quantity

from estlimits.analysis.results import Results
from estlimits.reporting.methods.paragraph import paragraph
from estlimits.reporting.methods.references import entry
from estlimits.reporting.text import Text, latex_warnings

_LINE_WIDTH = 100


def methods_tex(runs: Sequence[Results], labels: Sequence[Text], distance: Quantity | None) -> str:
    """A paragraph for each run. With a `distance`, it also describes the limits a year there."""
    lines = latex_warnings(labels, [run.warnings for run in runs])
    lines.append(r"\providecommand{\citep}{\cite}% for a class that does not load natbib")
    paragraphs = []
    for run, label in zip(runs, labels, strict=True):
        heading = rf"\emph{{{label.latex}.}} " * (len(runs) > 1)
        text = heading + paragraph(run, distance).latex
        paragraphs.append(
            textwrap.fill(text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
        )
    return "\n".join([*lines, "\n\n".join(paragraphs), ""])


def methods_bib(runs: Sequence[Results], labels: Sequence[Text], distance: Quantity | None) -> str:
    """Just the works that `methods_tex` cites."""
    text = " ".join(paragraph(run, distance).latex for run in runs)
    keys = [key for cited in re.findall(r"\\citep\{(.*?)\}", text) for key in cited.split(",")]
    whose = " of a run on simulated input" * any(run.simulated for run in runs)
    remark = f"% The works that are cited in the methods paragraph{whose}.\n"
    return "\n".join([remark, *map(entry, dict.fromkeys(keys))])
