"""The report shows the studies in its folder, but only those of its own inputs."""

from dataclasses import replace
from pathlib import Path

import pytest

import estlimits as el
from estlimits.reporting.figures import files

EXACT = {"limit.solver": "exact"}


@pytest.fixture
def results(search, monkeypatch):
    monkeypatch.setattr(files, "run_images", lambda *_: {})  # they take seconds to draw
    return el.run("limits.toml", overrides=EXACT)


def study(**overrides):
    made = el.run_study("trials-factor", "limits.toml", overrides=EXACT | overrides)
    return replace(made, findings=["<b>a finding"])


def page_after(*saved):
    for one in saved:
        el.save(one, "out", report=not isinstance(one, el.studies.Study))
    return Path("out/report.html").read_text(encoding="utf-8")


def test_a_study_is_shown_whichever_was_saved_first(results):
    assert "a finding" not in page_after(results)
    page = page_after(study())
    assert "&lt;b&gt;a finding" in page
    assert "other settings" not in page
    assert page_after(results) == page
    el.save(study(), "out")
    assert "The figure of the trials-factor study" in page_after()


def test_other_settings_are_named(results):
    page = page_after(results, study(**{"limit.prior": "rank"}))
    assert "a finding" in page
    assert "<code>limit.prior</code> was" in page


def test_a_study_of_other_inputs_is_left_out(results):
    others = {
        "zerolag.livetime": study(**{"zerolag.livetime": "2 yr"}),
        "without a config": replace(study(), provenance={}),
    }
    with Path("background.csv").open("a") as file:
        file.write("8.5\n")
    page_after(results)
    for reason, other in (others | {"changed between": study()}).items():
        page = page_after(other)
        assert "a finding" not in page
        assert reason in page.partition("study is left out")[2].partition("</p>")[0]


def test_an_edited_report_is_left_alone(results):
    page_after(results)
    Path("out/report.html").write_text("mine")
    assert page_after(study()) == "mine"
    assert Path("out/trials-factor.json").exists()
