"""Plain text as HTML, with its symbols, units and powers of ten typeset."""

import re
from collections.abc import Iterable

from markupsafe import Markup, escape

_SYMBOLS = {
    "E_GW": "<i>E</i><sub>GW</sub>",
    "h_rss": "<i>h</i><sub>rss</sub>",
    "hrss": "<i>h</i><sub>rss</sub>",
    "FAP_min": "FAP<sub>min</sub>",
    "Msun": "<i>M</i><sub>☉</sub>",
    "c^2": "<i>c</i><sup>2</sup>",
    "f0": "<i>f</i><sub>0</sub>",
    "f_low": "<i>f</i><sub>low</sub>",
    "df": "Δ<i>f</i>",
    "tau": "<i>τ</i>",
    "sigma": "<i>σ</i>",
    "VT": "<i>VT</i>",
    "<=": "≤",
    ">=": "≥",
}
# Nothing is typeset inside a longer name, a file's name or a path.
_START = r"(?<![\w.\\])(?<![^\d]/)"
_END = r"(?![\w/]|\.\w)"
_PIECES = "|".join(
    [
        r"`(?P<code>[^`]+)`",
        r"""(?P<quoted>(?<!\w)(?:"[^"]*"|'[^']*')(?!\w))""",
        rf"{_START}(?P<unit>[GMk]pc|yr|Hz)\^?(?P<power>-1/2|-?\d){_END}",
        rf"{_START}(?P<mantissa>\d(?:\.\d+)?)e\+?(?P<sign>-?)0*(?P<exponent>\d+){_END}",
        rf"{_START}(?P<deviations>[-+]?\d) sigma{_END}",
        rf"{_START}(?P<symbol>{'|'.join(map(re.escape, _SYMBOLS))}){_END}",
        rf"{_START}(?P<variable>[kQef])(?= = | \(Hz\))",
    ]
)
_UNIT = re.compile(r"(?:[GMk]pc|yr|Hz|Msun|c\^2)(?![A-Za-z])")
# A line must not break between a number and its unit, or around a symbol's equals sign.
_TIE = "\N{NO-BREAK SPACE}"


class Typesetter:
    """Turns plain text into typeset HTML.

    Everything is escaped, and the user's `names` are left exactly as they are.
    """

    def __init__(self, names: Iterable[str] = ()) -> None:
        risky = re.compile(_PIECES + "|[`'\"]")
        at_risk = {name for name in names if risky.search(name)}
        # A name is matched first, and a long one before any that it holds, so that it stays whole.
        longest_first = sorted(at_risk, key=len, reverse=True)
        patterns = [rf"(?<!\w){re.escape(name)}(?!\w)" for name in longest_first]
        self._pieces = re.compile("|".join([*patterns, _PIECES]))

    def __call__(self, text: str) -> Markup:
        html = []
        end = 0
        for piece in self._pieces.finditer(text):
            html.append(_between(text[end : piece.start()], ahead=piece[0]))
            html.append(_typeset(piece))
            end = piece.end()
        html.append(_between(text[end:], ahead=""))
        return Markup("".join(html))


def _between(text: str, ahead: str) -> str:
    """Escape the text between two typeset pieces, and tie it to a unit that lies `ahead`."""
    if text.endswith(" ") and _UNIT.match(ahead):
        text = text[:-1] + _TIE
    if text.startswith(" = "):
        text = f"{_TIE}={_TIE}" + text.removeprefix(" = ")
    return escape(text)


def _typeset(piece: re.Match[str]) -> str:
    """Write one match as HTML. Quoted text and a user's name are only escaped."""
    if piece["code"]:
        return f"<code>{escape(piece['code'])}</code>"
    if piece["unit"]:
        return f"{piece['unit']}<sup>{piece['power'].replace('-', '−')}</sup>"
    if piece["mantissa"]:
        factor = "" if piece["mantissa"] == "1" else f"{piece['mantissa']}×"
        return f"{factor}10<sup>{piece['sign'].replace('-', '−')}{piece['exponent']}</sup>"
    if piece["deviations"]:
        return piece["deviations"].replace("-", "−") + _SYMBOLS["sigma"]
    if piece["variable"]:
        return f"<i>{piece['variable']}</i>"
    if piece["symbol"]:
        return _SYMBOLS[piece["symbol"]]
    return escape(piece[0])
