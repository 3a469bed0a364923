"""A run's LaTeX tables, and a REVTeX manuscript that takes them in with its figures."""

import re
from collections.abc import Mapping
from string import Template

from estlimits.reporting.tables import latex, table
from estlimits.reporting.tables.building import build_table
from estlimits.reporting.tables.columns import is_quoted_by_range
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.text import for_latex
from estlimits.results.records import Results

# What the manuscript says of each table, in its order.
TABLES = {
    "events.tex": "lists the loudest events",
    "sensitivity.tex": "gives the sensitivity to single events",
    "ranges.tex": "gives the distances to which sources are found",
    "limits.tex": "gives the limits for each waveform",
    "populations.tex": "gives the limits on populations of sources",
}
_SENSITIVITIES = ("hrss_50", "hrss_90", "sensitive_distance")
_RANGES = ("energy", "distance_10", "distance_50", "distance_90")
_EVENTS = (
    "The number of events at or above each inverse false-alarm rate. The bands are those of "
    "Poisson noise alone."
)
_LIMITS = r"The limits of Table~\ref{$label}."
_BY_FREQUENCY = (
    r"The limits of Table~\ref{$label}, at the frequency that relates each waveform's amplitude to "
    "distance. A marker's shape gives the family of the waveform, and its color the test. Only the "
    "tightest limit at each frequency has an arrow."
)
# Each table's figure is the first of these that the run has. Only limits-waveform can hold
# campaigns in distance.
_FIGURES = {
    "events.tex": {"cumulative-ifar": _EVENTS},
    "limits.tex": {"limits-waveform": _LIMITS, "limits-frequency": _BY_FREQUENCY},
}
_PAPER = Template(r"""% A start for a paper. Copy this folder before you edit it. To compile:
%   pdflatex sample-paper; bibtex sample-paper; pdflatex sample-paper; pdflatex sample-paper
\documentclass[reprint,aps,prd,floatfix,nobalancelastpage]{revtex4-2}
\usepackage{graphicx}
\renewcommand{\bibsection}{\section*{References}}

\begin{document}

\title{$title}
\author{A sample of the outputs of estlimits}
\noaffiliation
\maketitle

\section{Method}

\input{methods}

\section{Results}

$results
% Until there is more text, the floats outlast it, and REVTeX warns that they are stuck.
\clearpage
\bibliography{methods}

\end{document}
""")
_FIGURE = Template(r"""\begin{figure}[!tp]
\includegraphics[width=\columnwidth]{figures/$name.pdf}
\caption{$caption}
\label{fig:$name}
\end{figure}
""")


def waveform_tables(results: Results) -> dict[str, str]:
    """Make the tables of limits, sensitivities and ranges, by the names of their files.

    A waveform with an energy of its own, such as a supernova's, is quoted by its range.
    """
    at_run_energy = [summary.name for summary in results.waveforms if summary.energy is None]
    limits = build_table([results], TableOptions(waveforms=at_run_energy or None))
    tables = {"limits.tex": latex.tabular(limits, common_label=True)}
    by_range = [summary.name for summary in results.waveforms if is_quoted_by_range(summary)]
    by_amplitude = [name for name in at_run_energy if name not in by_range]
    for file, names, wanted in (
        ("sensitivity.tex", by_amplitude, _SENSITIVITIES),
        ("ranges.tex", by_range, _RANGES),
    ):
        if not names:
            continue
        # A level that no waveform's injections reach has no column.
        model = build_table([results], TableOptions(waveforms=names, sensitivity=True))
        columns = [column.key for column in model.columns if column.key in wanted]
        if columns:
            tables[file] = table(results, "latex", waveforms=names, columns=columns)
    return tables


def sample_paper(results: Results, files: Mapping[str, bytes]) -> str:
    """Write the manuscript's LaTeX. `files` are those of the run's folder."""
    sentences = []
    floats = []
    for file, purpose in TABLES.items():
        if file not in files:
            continue
        label = re.findall(r"(?m)^\\label\{(.*?)\}", files[file].decode())[0]
        sentence = rf"Table~\ref{{{label}}} {purpose}"
        floats.append(f"\\input{{{file.removesuffix('.tex')}}}\n")
        drawn = [name for name in _FIGURES.get(file, ()) if f"figures/{name}.pdf" in files]
        if drawn:
            name = drawn[0]
            caption = Template(_FIGURES[file][name]).substitute(label=label)
            floats.append(_FIGURE.substitute(name=name, caption=caption))
            sentence += rf", which Fig.~\ref{{fig:{name}}} shows"
        sentences.append(f"{sentence}.\n")
    return _PAPER.substitute(
        title=for_latex(results.title).strip() or "Upper limits from a gravitational-wave search",
        results="".join([*sentences, "\n", *floats]),
    )
