"""What a person sees when standard output and standard error share a terminal or a pipe."""

import io
import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from rich.cells import cell_len

import estlimits as el
from estlimits.cli import main
from estlimits.reporting import answer
from estlimits.reporting.terminal import Screen
from recorded_runs import ONE_PART

RUN = ("run", "limits.toml", "--no-report", "--quiet", "--set=limit.solver=exact")
STYLE = re.compile(r"\x1b\[[\d;]*m")


class Stream(io.TextIOWrapper):
    def __init__(self, is_terminal, encoding="utf-8"):
        super().__init__(io.BytesIO(), encoding)
        self.isatty = lambda: is_terminal

    @property
    def text(self):
        self.flush()
        return self.buffer.getvalue().decode(self.encoding)


@pytest.fixture(autouse=True)
def terminal_of_50_columns(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "50")
    monkeypatch.delenv("NO_COLOR", raising=False)


@pytest.fixture
def seen(search, monkeypatch):
    def call(*arguments, is_terminal=True):
        stream = Stream(is_terminal)
        with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
            patch.setattr(sys, "argv", ["estlimits", *arguments])
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            main()
        return stream.text

    return call


def test_the_answer_is_last_and_everything_fits(seen):
    text = seen(*RUN, "--details", "--strict")
    lines = STYLE.sub("", text).splitlines()
    assert "\x1b[1;33mwarning: " in text
    assert max(map(len, lines)) <= 50
    name, _, let, *_ = lines[-1].split()
    limit = el.load("outputs/limits").limit(name, "let").rate_density.value
    assert limit <= float(let) < 1.01 * limit
    assert all(words in text for words in ("Error budget", "what to do: ", "strict: "))


def test_a_pipe_is_plain_and_has_a_line_for_each_doubt(seen):
    text = seen(*RUN, is_terminal=False)
    warnings = re.findall(r"^warning: (.*) \[[a-z-]+\]$", text, re.MULTILINE)
    assert warnings == el.load("outputs/limits").warnings != []
    assert "\x1b" not in text
    assert "Error budget" not in text
    assert "5,000 events from 5,000 rows" in text


def test_no_color_is_honoured(seen, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    assert set(STYLE.findall(seen(*RUN))) <= {"\x1b[0m", "\x1b[1m", "\x1b[2m"}


def test_no_limit_and_a_detection_are_the_last_words(search, cli):
    outcome = cli(*RUN, limit__fap_threshold=1e-30)
    assert outcome.status == 0
    assert outcome.out.splitlines()[-1].startswith("NO LIMIT could be set: no zero-lag can reach")
    Path("zerolag.csv").write_text("stat\n8.2\n500\n")
    assert "DOES NOT HOLD" in cli(*RUN).out.splitlines()[-1]


def test_a_table_of_several_runs_says_whose_each_warning_is(search, cli):
    cli(*RUN)
    done = cli("table", "outputs/limits", "outputs/limits", "--label", "A", "--label", "B")
    assert {line[:12] for line in done.err.splitlines()} == {"warning: A: ", "warning: B: "}


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
@pytest.mark.parametrize("name", ["[red]x[/red] :smile:\x1b[31m", "重力波", "é" * 60])
def test_names_stay_text_and_columns_stay_straight(name, encoding):
    stream = Stream(True, encoding)
    Screen(stream).table(["waveform", "limit"], [[name, "1.5"], ["b", "22.5"]], 1)
    assert set(STYLE.findall(stream.text)) <= {"\x1b[0m", "\x1b[2m"}
    lines = STYLE.sub("", stream.text).splitlines()
    shown = name.replace("\x1b", "").encode(encoding, "backslashreplace").decode(encoding)
    assert shown.replace(" ", "") in "".join(lines).replace(" ", "")
    assert max(map(cell_len, lines)) <= 50
    assert len(name) > 50 or len(set(map(cell_len, lines))) == 1


def test_a_better_test_is_noted_and_is_not_quoted_in_its_place():
    results = el.run(ONE_PART, overrides={"limit.solver": "exact"})
    let, est = (results.limit("SGC554Q9", test) for test in ("let", "est"))
    one = replace(results, limits=[let, est])
    assert f"{float(est.exact / let.exact):.2f} times the LET's" in answer.better_test_note(one)
    assert "the EST limits" in answer.headline(one)[0]
    tighter = replace(est, exact=0.9 * let.exact)
    assert answer.better_test_note(replace(one, limits=[let, tighter])) == ""
    # What the zero-lag happened to give is no ground for choosing a test.
    observed = [replace(x, kind="observed", expected=[1] * 5 * x.exact.unit) for x in (let, est)]
    assert answer.better_test_note(replace(one, limits=observed)) == ""


def test_a_limit_lies_within_its_own_range():
    """With so long a background, the range is narrower than the solver's error."""
    config = {
        "background": {"simulated": True, "livetime": "3000 yr"},
        "zerolag": {"livetime": "0.01 yr"},
        "injections": {"simulated": True, "waveform": "SG153Q9"},
        "simulation": {"injections": 2000, "noise": "steep"},
        "limit": {"seed": 1},
        "robbins_monro": {"tolerance": 0.05},
    }
    for limit in el.run(config).limits:
        low, high = limit.background_range
        assert low <= limit.rate_density <= high
