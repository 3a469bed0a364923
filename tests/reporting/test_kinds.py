"""Each kind of result says what it saves and prints."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import pytest

import estlimits as el
from estlimits.reporting import answer, terminal
from estlimits.reporting.kinds import KINDS
from estlimits.reporting.kinds.base import Answer, Context, Files, Presentation


@dataclass
class Count:
    events: int
    simulated: tuple = ()
    doubts: tuple = ()
    provenance = {}  # noqa: RUF012


class CountPresentation(Presentation):
    def context(self, details):
        return Context(lines=["one list of events"])

    def doubts(self):
        return []

    def answer(self):
        return Answer(heading="The count", conclusion=f"There are {self.result.events} events.")

    def files(self, output, with_report):
        return Files(contents={"count.txt": str(self.result.events).encode()})


def test_a_new_kind_needs_one_class_and_one_entry(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, Count, CountPresentation)
    el.save(Count(7), tmp_path)
    assert (tmp_path / "count.txt").read_text() == "7"

    stream = io.StringIO()
    screen = terminal.Screen(stream)
    terminal.show_context(screen, Count(7), details=False)
    terminal.show_doubts(screen, Count(7))
    terminal.show_answer(screen, Count(7))
    assert "one list of events" in stream.getvalue()
    assert stream.getvalue().endswith("There are 7 events.\n")


@pytest.mark.parametrize("kind", ["null", "observed"])
@pytest.mark.parametrize("is_detection", [True, False])
def test_a_recast_says_whether_the_search_had_a_detection(run_with, cli, kind, is_detection):
    events = [8.2, 500] if is_detection else [8.2]
    el.save(run_with(events, limit__kind=kind), "run", report=False)
    Path("sources.toml").write_text('[[population]]\nname = "everywhere"\n')
    printed = cli("recast", "run", "sources.toml", "--output", "recast").out
    caption = Path("recast/populations.tex").read_text(encoding="utf-8")
    row = next(csv.DictReader(Path("recast/populations.csv").read_text().splitlines()))

    assert ("is a DETECTION by the EST" in printed) == is_detection
    assert ("DOES NOT HOLD" in printed) == (is_detection and kind == "null")
    assert ("is a detection by the Event Stacking Test" in caption) == is_detection
    assert row.get("detection_by") == ("est" if is_detection else None)


def test_a_lower_end_of_zero_has_no_sign(run_with):
    table = el.table(run_with([8.2], limit__kind="interval"), "csv")
    assert next(csv.DictReader(table.splitlines()))["est_lower"] == "0"


@pytest.mark.parametrize("primary", ["let", "est"])
def test_a_theorist_is_told_which_test_to_quote(run_with, cli, primary):
    results = run_with([8.2], limit__primary=primary)
    el.save(results, "run", report=False)
    inspected = cli("inspect", "run/response.json").out
    for text in (inspected, str(el.load_response("run"))):
        assert f"test to quote: {primary}" in text
        assert all(f"waveform {summary.name}:" in text for summary in results.waveforms)

    Path("sources.toml").write_text(inspected)
    printed = cli("recast", "run", "sources.toml").out
    assert f"The search detected nothing. Quote the {primary.upper()}," in printed


def test_a_response_without_a_primary_test_does_not_guess_one(run_with, cli):
    response = run_with([8.2]).response.model_copy(update={"primary": None, "is_detection": None})
    Path("old.json").write_text(response.to_json())
    Path("sources.toml").write_text(cli("inspect", "old.json").out)
    printed = cli("recast", "old.json", "sources.toml").out
    assert "quote the one that its paper does" in printed
    assert "detected nothing" not in printed


@pytest.mark.parametrize(("energy", "is_near"), [("1e-8 Msun", True), ("0.5 Msun", False)])
def test_near_sources_are_shown_by_their_ranges_alone(search, cli, energy, is_near):
    run = ("run", "limits.toml", "--no-report", "--details", "--output", "run")
    printed = cli(*run, limit__solver="exact", injections__energy=energy).out
    distance = el.load("run").waveforms[0].sensitivity.distance_50
    assert f"{distance.to_value('kpc' if is_near else 'Mpc'):.3g}" in printed.split("How far")[1]
    assert ("Gpc-3" in printed) != is_near


def test_the_headline_of_an_interval_gives_its_estimate(run_with):
    results = run_with([8.2, 500], limit__kind="interval")
    estimate = results.limit(results.waveforms[0].name).estimate.value
    quoted = re.findall(r"best estimate (\S+)\)", answer.headline(results)[0])
    assert float(f"{estimate:.3g}") in map(float, quoted)
