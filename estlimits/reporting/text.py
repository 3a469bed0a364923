"""Text in plain and LaTeX forms: escaping it for each output, and building sentences from it."""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from html.entities import html5
from typing import Any, NamedTuple, TypeAlias

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.printing import latex_number, one_line, plain_number, shortest
from estlimits._tools.units import in_solar_masses
from waveforms.base import escape_latex

# LaTeX reads these as they are. The second lot needs the T1 encoding, which a journal may not load.
_NATIVE = re.compile("(?![ĦħĸĿŀŉŦŧſ])[ -ſȘ-ț–—‘’“”†‡•…‰€]")
_NEEDS_T1 = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų„"
# HTML gives these signs the names that TeX does.
_MATHS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega "
    "geq leq ne approx sim simeq propto ll gg mp odot oplus ell hbar leftarrow rightarrow"
)
_SIGNS = {html5[f"{name};"]: rf"\{name}" for name in _MATHS.split()}
_SIGNS |= {"☉": r"\odot", "∞": r"\infty", "√": r"\surd", "−": "-", "′": "'"}
_RATE_UNIT_OR_ENERGY = re.compile(r"(\bGpc-3 yr-1$|^yr-1$|\b\d+(?:\.\d+)?(?:e[-+]\d\d)? Msun c\^2)")
# A longer list would swamp its paragraph, so it is counted.
MOST_LISTED = 8
_LINE_WIDTH = 100
_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


class Text(NamedTuple):
    """One piece of text, plain and in LaTeX. `symbols` is its form in Unicode, if that differs."""

    plain: str
    latex: str
    symbols: str | None = None

    @property
    def typeset(self) -> str:
        """The text for a reader who has Unicode, but no LaTeX."""
        return self.plain if self.symbols is None else self.symbols

    @classmethod
    def of(cls, text: str) -> "Text":
        """Make both forms of ordinary text, which is escaped for LaTeX."""
        return cls(one_line(text), for_latex(text))

    @classmethod
    def join(cls, parts: "Iterable[Text | str]", separator: str = "") -> "Text":
        """Join texts and strings. The separator goes into LaTeX as it is."""
        texts = [cls.of(part) if isinstance(part, str) else part for part in parts]
        plain = separator.join(text.plain for text in texts)
        typeset = separator.join(text.typeset for text in texts)
        latex = separator.join(text.latex for text in texts)
        return cls(plain, latex, None if typeset == plain else typeset)


# A clause has no capital and no full stop. One that does not apply is the empty string.
Clause: TypeAlias = Text | str


def for_latex(text: str) -> str:
    """Escape text for LaTeX. What pdfLaTeX's usual fonts lack is written as its code point."""
    escaped = escape_latex(unicodedata.normalize("NFC", one_line(text)))
    # Empty braces keep TeX from joining such pairs as -- and !` into one sign.
    unjoined = re.sub(r"-(?=-)|[!?](?=`)", r"\g<0>{}", escaped)
    return "".join(map(_in_latex, unjoined))


def _in_latex(character: str) -> str:
    """Write one character so that pdfLaTeX can set it."""
    if character in _NEEDS_T1:
        return rf"{{\fontencoding{{T1}}\selectfont {character}}}"
    if _NATIVE.match(character):
        return character
    if character in _SIGNS:
        return f"${_SIGNS[character]}$"
    # This gives a tag such as <super> or a base letter, and then further code points.
    first, _, rest = unicodedata.decomposition(character).partition(" ")
    if first in ("<super>", "<sub>"):
        script = "".join(_in_latex(chr(int(code, 16))) for code in rest.split())
        return rf"\text{first.strip('<>')}script{{{script}}}"
    # A Latin letter with an accent that the fonts lack is better without it than unreadable.
    if rest and first.isalnum() and unicodedata.name(character).startswith("LATIN"):
        return _in_latex(chr(int(first, 16)))
    return f"{{[U+{ord(character):04X}]}}"


def for_markdown(text: str) -> str:
    """Escape text for Markdown. An underscore within a word needs no escape."""
    text = re.sub(r"[\\`*\[\]|$~#]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])", r"\\\g<0>", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _for_spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = one_line(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_text(lines: Iterable[Iterable[object]], as_number: Callable[[Any], object]) -> str:
    """Write CSV. Cells that are text stay text, and the others go through `as_number`."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    for line in lines:
        writer.writerow(
            _for_spreadsheet(cell) if isinstance(cell, str) else as_number(cell) for cell in line
        )
    return output.getvalue()


def for_ascii(text: str) -> str:
    """Spell text in ASCII, with an escape for each other character."""
    return one_line(text).encode("ascii", "backslashreplace").decode()


def latex_warnings(labels: Sequence[Text], warnings: Sequence[Sequence[str]]) -> list[str]:
    """Write each run's warnings as LaTeX comments. Of several runs, each says whose it is."""
    lines = []
    for label, of_run in zip(labels, warnings, strict=True):
        whose = f" ({label.plain})" if len(labels) > 1 else ""
        lines += [for_ascii(f"% Warning{whose}: {warning}") for warning in of_run]
    return lines


def as_key(text: str) -> str:
    """Spell text with letters, digits and _ . - only. All else becomes U and its code point."""
    return re.sub(r"[^A-Za-z0-9_.-]", lambda match: f"U{ord(match[0]):04X}", text)


def phrase(template: str, *values: Text | str) -> Text:
    """Put a value in the place of each {} of the template. A user's name must be a value."""
    first, *rest = template.split("{}")
    pieces: list[Text | str] = [first]
    for value, following in zip(values, rest, strict=True):
        pieces += [value, following]
    return Text.join(pieces)


def sentences(clauses: Iterable[Clause]) -> Text:
    """Give each clause a capital and a full stop. Its first word must not be a user's."""
    return Text.join([_capitalized(phrase("{}.", clause)) for clause in clauses if clause], " ")


def _capitalized(text: Text) -> Text:
    """Start each form of a text with a capital, and leave the rest as it is."""
    plain, latex, typeset = (
        form[0].upper() + form[1:] for form in (text.plain, text.latex, text.typeset)
    )
    return Text(plain, latex, typeset)


def wrapped(latex: str) -> str:
    """Break a paragraph of LaTeX into lines, at its spaces alone."""
    return textwrap.fill(latex, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)


def listed(items: Sequence[Text | str], word: str = "and") -> Text:
    """Join items as a sentence does, with commas and this word before the last."""
    if len(items) < 3:
        return Text.join(items, f" {word} ")
    return Text.join([Text.join(items[:-1], ", "), f", {word} ", items[-1]])


def counted(count: int, singular: str, plural: str) -> str:
    """Write a count with its noun. One below ten is spelt out."""
    noun = singular if count == 1 else plural
    if count < len(_NUMBERS):
        return f"{_NUMBERS[count]} {noun}"
    if count > 9999:
        return f"{count:,} {noun}"
    return f"{count} {noun}"


def quoted(name: str, among: Collection[str] = ()) -> Text:
    """Put a name in quotes if it would read as a word of the sentence, as "low" would, and O3a not.

    The names of one list, `among`, are all quoted if one is.
    """
    text = Text.of(name)
    if all(map(_reads_as_name, (name, *among))):
        return text
    return Text(f'"{text.plain}"', f"``{text.latex}''", f"“{text.plain}”")


def _reads_as_name(name: str) -> bool:
    """Tell whether a name is a number, or one word that starts with a capital."""
    return name.isdigit() or (name.isalnum() and name[0].isupper())


def number_text(value: float, digits: int = 6) -> Text:
    """Write a number without trailing zeros. It is in math mode only if it needs that."""
    number = shortest(value, digits)
    latex = latex_number(number)
    if not latex.replace(".", "").isdigit():
        latex = f"${latex}$"
    return Text(plain_number(number), latex)


def percent_text(share: float) -> Text:
    return phrase("{}%", number_text(100 * share, 12))


def duration_text(time: Quantity) -> Text:
    """Write a duration in years, days or seconds, as suits its length."""
    if time >= 0.99 * u.yr:
        return _with_unit(time, u.yr, digits=4)
    if time >= 1 * u.d:
        return _with_unit(time, u.d, digits=4)
    return _with_unit(time, u.s, digits=4)


def distance_text(distance: Quantity) -> Text:
    """Write a distance in kpc or Mpc, as suits its size."""
    unit = u.kpc if distance < 1 * u.Mpc else u.Mpc
    return _with_unit(distance, unit, digits=6)


def energy_text(energy: Quantity) -> Text:
    """Write the equation that gives E_GW in solar masses."""
    masses = shortest(in_solar_masses(energy), 4)
    return Text(
        f"E_GW = {plain_number(masses)} Msun c^2",
        rf"$E_\mathrm{{GW}} = {latex_number(masses)}\,M_\odot c^2$",
        f"E_GW = {plain_number(masses)} M☉c²",
    )


def _with_unit(value: Quantity, unit: u.UnitBase, digits: int) -> Text:
    return Text.join([number_text(value.to_value(unit), digits), Text(f" {unit}", f"~{unit}")])


def with_symbols(text: str) -> Text:
    """Typeset the units and powers of ten in a text of ours. A user's name is safe in it."""
    pieces: list[Text | str] = []
    # The split leaves each match between two pieces of ordinary text.
    for index, piece in enumerate(_RATE_UNIT_OR_ENERGY.split(text)):
        if index % 2 == 0:
            pieces.append(piece)
        elif piece.endswith("yr-1"):
            latex = re.sub(r"(\w+)(-\d)", r"\\mathrm{\1}^{\2}", piece).replace(" ", r"\,")
            pieces.append(Text(piece, f"${latex}$"))
        else:
            number = latex_number(shortest(float(piece.split()[0])))
            pieces.append(Text(piece, rf"${number}\,M_\odot c^2$"))
    return Text.join(pieces)
