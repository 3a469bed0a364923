"""Each page's examples run in order, in a copy of `configs/` that a reader would have.

A TOML, CSV or Python block whose first line is `# name` is saved as that file. Each line of a text
block must have been printed by the commands just before it.
"""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import pipeline_files
from helpers import ROOT, require

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = ROOT / "docs" / "pipelines.md"
BLOCK = re.compile(r"(<!-- needs a cluster -->\n)?```(\w*)\n(.*?)```", re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def run_command(cli, program, *arguments):
    if program == "estlimits":
        outcome = cli(*arguments)
        assert outcome.status == 0, outcome.err
        return outcome.out
    if program == "cp":
        shutil.copytree(*arguments[1:])
    elif program == "cd":
        os.chdir(*arguments)
    elif program in ("pdflatex", "bibtex"):
        require(shutil.which(program), "LaTeX is not installed")
        done = subprocess.run([program, *arguments], stdin=subprocess.DEVNULL, capture_output=True)
        assert done.returncode == 0, done.stdout[-1500:]
    elif program == "python":
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    elif program == "make":
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
    else:
        assert (program, arguments[0]) == ("pip", "install")
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        name, extra = re.match(r"(.+)\[(\w+)\]", arguments[1]).groups()
        assert name in (".", project["name"])
        assert extra in project["optional-dependencies"]
    return ""


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != RECIPES and blocks(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    names, printed = {}, ""
    for needs_cluster, language, text in blocks(page):
        if needs_cluster:
            continue
        if language == "sh":
            commands = [shlex.split(line, comments=True) for line in text.splitlines()]
            printed = "".join(run_command(cli, *command) for command in commands)
        elif language == "text":
            lines = printed.splitlines()
            assert [line for line in text.splitlines() if line not in lines] == [], printed
        elif language == "pycon":
            example = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            report = []
            outcome = doctest.DocTestRunner().run(example, out=report.append, clear_globs=False)
            assert not outcome.failed, "".join(report)
            names = example.globs
        else:
            assert language in ("toml", "python", "csv")
            Path(re.match(r"# (\S+)\n", text)[1]).write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    "recipe", [text for _, _, text in blocks(RECIPES)], ids=lambda t: t.split()[1]
)
def test_each_recipe_gives_the_same_search(recipe, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = recipe.split()[1]
    pipeline_files.WRITERS[Path(name).stem]()
    Path(name).write_text(recipe, encoding="utf-8")
    has_injections = "[[injections]]" in recipe
    results = cli(*(("run", "--no-report") if has_injections else ("test",)), name, "--json").json

    def total(section):
        accounts = [account for account in results["inputs"] if account["section"] == section]
        return [sum(account[key] for account in accounts) for key in ("events", "livetime")]

    if "[background]" in recipe:
        assert total("background") == pytest.approx([len(pipeline_files.NOISE), 1e9])
    events = 0 if name == "matched.toml" else len(pipeline_files.ZEROLAG)
    assert total("zerolag") == pytest.approx([events, 1e6])
    if has_injections:
        [waveform] = results["waveforms"]
        assert (waveform["injected"], waveform["found"]) == pipeline_files.INJECTED_AND_FOUND
        assert [limit["status"] for limit in results["limits"]] == ["ok", "ok"]
