"""The reference pages name everything that exists, and their links lead somewhere."""

import ast
import dataclasses
import importlib
import re

import pytest

import estlimits as el
from estlimits.config import file_sections, schema, targets
from estlimits.config.values import Section
from estlimits.sensitivities.levels import Sensitivity
from helpers import ROOT


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def names_in(page):
    return {
        word
        for code in re.findall(r"`([^`\n]+)`", text_of(page))
        for word in re.findall(r"\w+", code)
    }


def test_every_config_key_is_described():
    defined = [*vars(schema).values(), *vars(file_sections).values()]
    sections = [s for s in defined if isinstance(s, type) and issubclass(s, Section)]
    keys = {field.alias or name for s in sections for name, field in s.model_fields.items()}
    assert keys <= {name.lower() for name in names_in("config.md")}


def test_every_key_of_a_targeted_search_is_described():
    sections = (targets.TargetsSection, targets.OffSourceSection, targets.OnSourceSection)
    keys = {name for section in sections for name in section.model_fields}
    assert keys <= names_in("config.md") | names_in("targeted.md")


@pytest.mark.parametrize("record", [el.Limit, el.Significance, Sensitivity])
def test_every_saved_field_is_described(record):
    saved = {field.name for field in dataclasses.fields(record)} - {"_derived"}
    assert saved <= names_in("saved-results.md")


@pytest.mark.parametrize("module", ["", ".figures", ".simulation", ".studies", ".testing"])
def test_every_public_name_is_listed(module):
    public = set(importlib.import_module(f"estlimits{module}").__all__) - {"__version__"}
    assert public <= names_in("python.md")


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https:)([^)"]+)', page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / (path or page.name)
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_imports_follow_the_order_of_the_architecture():
    cells = re.findall(r"^\| (`.*?`) \|", text_of("architecture.md"), re.MULTILINE)
    order = [part for cell in cells for part in re.findall(r"\w+", cell)]

    def place(module):
        package, _, rest = module.partition(".")
        return order.index(package if package == "waveforms" else rest.partition(".")[0])

    for path in [*ROOT.glob("estlimits/**/*.py"), *ROOT.glob("waveforms/*.py")]:
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if own.startswith("estlimits._"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (start + alias.name for alias in node.names):
                    if name.startswith(("estlimits", "waveforms")):
                        assert place(name) <= place(own), f"{own} imports {name}"


def test_tiny_numbers_are_told_apart():
    assert pytest.approx(5e-22, rel=0.05) != 2.7e-22
