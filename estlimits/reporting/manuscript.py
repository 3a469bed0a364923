"""The frame of a sample paper, whatever the kind of search: a REVTeX document with its floats."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from string import Template

from estlimits.reporting.text import Clause, Text, as_key, for_latex, phrase, sentences, wrapped

# In points. A wider figure spans both columns.
_COLUMN_WIDTH = 250
_DOCUMENT = Template(r"""% A start for a paper. Copy this folder before you edit it. To compile:
%   pdflatex sample-paper; bibtex sample-paper; pdflatex sample-paper; pdflatex sample-paper
\documentclass[reprint,aps,prd,floatfix,nobalancelastpage]{revtex4-2}
\usepackage{graphicx}
\renewcommand{\bibsection}{\section*{References}}
\input{macros}
% The results give the verdict, so the methods need not.
\newcommand{\estoutcome}[1]{}
% With so little text, floats would drift pages away from it. So the results span the page, with
% each table and figure set in its place. To let them float, delete \keepfloatsinplace below.
\makeatletter
\newcommand{\beginblock}[2]{\ifvmode\noindent\else\hspace{8pt}\fi\hspace*{0pt plus 1fill}%
  \begin{minipage}[t]{#2\textwidth}\def\@captype{#1}\vspace{8pt}}
\newcommand{\closeblock}{\par\vspace{8pt}\end{minipage}\hspace*{0pt plus 1fill}%
  \allowbreak\global\clubpenalty=0 \global\widowpenalty=0 }
\newcommand{\keepfloatsinplace}{\onecolumngrid\raggedbottom
  \renewenvironment{table}{\beginblock{table}{0.48}}{\closeblock}%
  \renewenvironment{figure}{\beginblock{figure}{0.48}}{\closeblock}%
  \renewenvironment{table*}{\beginblock{table}{1}}{\closeblock}%
  \renewenvironment{figure*}{\beginblock{figure}{1}}{\closeblock}}
\makeatother

\begin{document}

\title{$title}
\author{A sample of the outputs of estlimits}
\noaffiliation
\maketitle

\section{Method}

\input{methods}

\keepfloatsinplace
\section{Results}

$results
\bibliography{methods}

\end{document}
""")
_FIGURE = Template(r"""\begin{$environment}
\centering\includegraphics[width=\linewidth,height=0.75\textheight,keepaspectratio]{figures/$name.pdf}
$caption
\label{fig:$name}
\end{$environment}""")


@dataclass(frozen=True)
class Float:
    """A table or figure: how the text refers to it, and the LaTeX that takes it in."""

    reference: Text
    latex: str


@dataclass(frozen=True)
class Passage:
    """One paragraph of the results, with the floats that it is about, and any heading over it."""

    clauses: Sequence[Clause]
    floats: Sequence[Float | None] = ()
    heading: str = ""


def table_float(files: Mapping[str, bytes], name: str) -> Float | None:
    """Take in the table of this name, if the folder's `files` hold it."""
    content = files.get(f"{name}.tex")
    if content is None:
        return None
    label = re.findall(r"(?m)^\\label\{(.*?)\}", content.decode())[0]
    reference = Text("the table", rf"Table~\ref{{{label}}}")
    return Float(reference, rf"\input{{{name}}}")


def figure_float(files: Mapping[str, bytes], name: str, caption: Text) -> Float:
    """Take in a figure that the folder's `files` hold, across both columns if it is that wide."""
    width = re.findall(rb"/MediaBox \[ 0 0 ([\d.]+)", files[f"figures/{name}.pdf"])[0]
    is_wide = float(width) > _COLUMN_WIDTH
    latex = _FIGURE.substitute(
        environment="figure*" if is_wide else "figure",
        name=name,
        caption=wrapped(rf"\caption{{{caption.latex}}}"),
    )
    return Float(Text("the figure", rf"Figure~\ref{{fig:{name}}}"), latex)


def pointer(item: Float | None, words: Clause) -> Clause:
    """Say what a table or figure holds, if the paper has it."""
    return "" if item is None else phrase("{} {}", item.reference, words)


def cell(row: str, column: str) -> Text:
    """Quote a table's cell through its macro."""
    return Text(f"[{row}, {column}]", rf"\estlimit{{{as_key(row)}}}{{{column}}}")


def with_unit(number: Text, column: str) -> Text:
    """Follow a number with a column's unit, through its macro."""
    return Text(number.plain, rf"{number.latex}~\estunit{{{column}}}")


def setting(name: str) -> Text:
    """Quote a setting or a finding through its macro."""
    return Text(f"[{name}]", rf"\estsetting{{{name}}}")


def manuscript(title: str, results: Sequence[Passage]) -> str:
    """Write a document that takes in methods.tex, macros.tex and methods.bib, with its results."""
    blocks = []
    for passage in results:
        text = sentences(passage.clauses).latex
        if not text:
            continue
        floats = [item for item in passage.floats if item is not None]
        if passage.heading:
            blocks.append(rf"\subsection{{{for_latex(passage.heading)}}}")
        blocks.append(wrapped(text))
        if floats:
            # Within one paragraph, narrow ones stand side by side.
            blocks.append("\n".join(item.latex for item in floats))
    return _DOCUMENT.substitute(title=for_latex(title), results="\n\n".join(blocks) + "\n")
