"""How wide a piece of our LaTeX is set, in points, at the size of a journal's tables.

Whether a table spans one column or two must be known before LaTeX sees it. The widths are those of
Computer Modern, rounded up by kind of letter; Times is narrower.
"""

import re

_EM = 9.25
_SCRIPT = 0.78
_EMS = {
    **dict.fromkeys("il.,:;!'`[]|", 0.28),
    **dict.fromkeys(" ~fjI-", 0.35),
    **dict.fromkeys("rst()", 0.4),
    **dict.fromkeys("cez", 0.45),
    **dict.fromkeys("0123456789ago/*", 0.5),
    **dict.fromkeys("mMW%#&@", 0.95),
    "w": 0.73,
    "=": 1.1,
    "+": 0.8,
}
_COMMANDS = {r"\,": 0.17, r"\times": 1.23, r"\quad": 1.0, r"\cdots": 1.2, r"\tau": 0.55, r"\_": 0.4}
_INVISIBLE = ("$", r"\mathrm", r"\phantom", r"\emph")


def width(latex: str) -> float:
    total, sizes, next_size, in_math = 0.0, [1.0], 1.0, False
    for token in re.findall(r"\\[A-Za-z]+|\\.|.", latex):
        in_math ^= token == "$"
        if token in ("^", "_"):
            next_size = _SCRIPT
        elif token == "{":
            sizes.append(min(sizes[-1], next_size))
            next_size = 1.0
        elif token == "}":
            sizes = sizes[:-1] or sizes
        elif token not in _INVISIBLE:
            total += _ems(token, in_math) * min(sizes[-1], next_size)
            next_size = 1.0
    return _EM * total


def _ems(token: str, in_math: bool) -> float:
    if in_math and token in (" ", "-", "=", "f"):
        return {" ": 0.0, "-": 0.8, "=": 1.35, "f": 0.6}[token]
    if token.startswith("\\"):
        return _COMMANDS.get(token, 0.85)
    return _EMS.get(token, 0.76 if token.isupper() else 0.56)
