"""The source, `CODES` and the manual's page have the same codes."""

import ast

from doubts_page import PAGE, up_to_date
from estlimits.doubt_codes import CODES
from helpers import ROOT


def codes_in_the_source():
    """The code and the place of every call of `Doubt`."""
    for path in ROOT.glob("estlimits/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Call) or ast.unparse(node.func).split(".")[-1] != "Doubt":
                continue
            place = f"{path.relative_to(ROOT)}:{node.lineno}"
            # `Doubt(**saved)` has neither, and makes no new code.
            for code in node.args[:1] + [k.value for k in node.keywords if k.arg == "code"]:
                assert isinstance(code, ast.Constant), f"{place}: write the code as a literal"
                yield code.value, place


def test_every_code_in_the_source_is_explained():
    assert {code: place for code, place in codes_in_the_source() if code not in CODES} == {}


def test_every_explained_code_is_in_the_source():
    assert set(CODES) - {code for code, _ in codes_in_the_source()} == set()


def test_the_page_is_up_to_date():
    page = PAGE.read_text(encoding="utf-8")
    assert page == up_to_date(page), "run `make doubts`"
