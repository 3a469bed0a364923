"""The works that a methods paragraph can cite."""

from typing import TypeAlias

from estlimits.reporting.text import Text

# So that no key can clash with one in the author's own bibliography.
_PREFIX = "estlimits:"

Work: TypeAlias = dict[str, object]


def _preprint(author: str, title: str, year: int, eprint: str) -> Work:
    where = {"year": year, "eprint": eprint, "archivePrefix": "arXiv"}
    return {"author": author, "title": title, **where}


def _article(author: str, title: str, place: tuple[str, int, str, int], **others: str) -> Work:
    """Describe an article. Its `place` is the journal, volume, pages and year."""
    where = dict(zip(("journal", "volume", "pages", "year"), place, strict=True))
    return {"author": author, "title": title, **where, **others}


def _planck(year: int, volume: int, pages: str, title: str = "") -> Work:
    return _article("{Planck Collaboration}", title, ("Astron. Astrophys.", volume, pages, year))


def _wmap(author: str, year: int, volume: int, pages: str, doi: str) -> Work:
    place = ("Astrophys. J. Suppl. Ser.", volume, pages, year)
    return _article(f"{author} and others", "", place, doi=doi)


# A cosmology's key is astropy's name for it, and its source is the one that astropy gives.
WORKS = {
    "Lynch2018": _preprint(
        "Lynch, Ryan and Vitale, Salvatore and Katsavounidis, Erik",
        "Beyond single-threshold searches: the Event Stacking Test",
        2018,
        "1811.01297",
    ),
    "Brady2004": _article(
        "Brady, Patrick R. and Creighton, Jolien D. E. and Wiseman, Alan G.",
        "Upper limits on gravitational-wave signals based on loudest events",
        ("Class. Quantum Grav.", 21, "S1775", 2004),
        eprint="gr-qc/0405044",
        archivePrefix="arXiv",
    ),
    "Sutton2013": _preprint(
        "Sutton, Patrick J.",
        "A rule of thumb for the detectability of gravitational-wave bursts",
        2013,
        "1304.0210",
    ),
    "Robbins1951": _article(
        "Robbins, Herbert and Monro, Sutton",
        "A stochastic approximation method",
        ("Ann. Math. Stat.", 22, "400--407", 1951),
        doi="10.1214/aoms/1177729586",
    ),
    "Polyak1992": _article(
        "Polyak, Boris T. and Juditsky, Anatoli B.",
        "Acceleration of stochastic approximation by averaging",
        ("SIAM J. Control Optim.", 30, "838--855", 1992),
        doi="10.1137/0330046",
    ),
    "Read2002": _article(
        "Read, Alexander L.",
        r"Presentation of search results: the $\mathrm{CL}_s$ technique",
        ("J. Phys. G", 28, "2693--2704", 2002),
        doi="10.1088/0954-3899/28/10/313",
    ),
    "Scholz1987": _article(
        "Scholz, F. W. and Stephens, M. A.",
        "K-sample Anderson-Darling tests",
        ("J. Am. Stat. Assoc.", 82, "918--924", 1987),
    ),
    "Cousins1992": _article(
        "Cousins, R. D. and Highland, V. L.",
        "Incorporating systematic uncertainties into an upper limit",
        ("Nucl. Instrum. Methods A", 320, "331--335", 1992),
        doi="10.1016/0168-9002(92)90794-5",
    ),
    "Madau2014": _article(
        "Madau, P. and Dickinson, M.",
        "Cosmic star-formation history",
        ("Annu. Rev. Astron. Astrophys.", 52, "415--486", 2014),
        doi="10.1146/annurev-astro-081811-125615",
    ),
    "Planck13": _planck(2014, 571, "A16"),
    "Planck15": _planck(2016, 594, "A13", "Planck 2015 results. XIII. Cosmological parameters"),
    "Planck18": _planck(2020, 641, "A6", "Planck 2018 results. VI. Cosmological parameters"),
    "WMAP1": _wmap("Spergel", 2003, 148, "175", "10.1086/377226"),
    "WMAP3": _wmap("Spergel", 2007, 170, "377", "10.1086/513700"),
    "WMAP5": _wmap("Komatsu", 2009, 180, "330", "10.1088/0067-0049/180/2/330"),
    "WMAP7": _wmap("Komatsu", 2011, 192, "18", "10.1088/0067-0049/192/2/18"),
    "WMAP9": _wmap("Hinshaw", 2013, 208, "19", "10.1088/0067-0049/208/2/19"),
}


def cite(*names: str) -> Text:
    """Cite these works in LaTeX. A name that has none, as a user's cosmology, is left out."""
    keys = [_PREFIX + name for name in names if name in WORKS]
    if not keys:
        return Text("", "")
    return Text("", rf"~\citep{{{','.join(keys)}}}")


def entry(key: str) -> str:
    """Write the BibTeX entry of a cited key."""
    work = WORKS[key.removeprefix(_PREFIX)]
    kind = "article" if "journal" in work else "misc"
    lines = [f"@{kind}{{{key},"]
    for name, value in work.items():
        if not value:
            continue
        if name == "title":
            value = f"{{{value}}}"  # a second pair of braces keeps its capitals
        lines.append(f"  {name} = {{{value}}},")
    return "\n".join([*lines, "}\n"])
