"""report.html in a real browser, and the figures in it."""

import csv
import json
import re
import shutil
from dataclasses import replace

import h5py
import matplotlib
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import estlimits as el
from estlimits import figures
from estlimits.doubt_codes import CODES
from estlimits.reporting.figures.files import rendered
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.report import report_html
from estlimits.reporting.typesetting import Typesetter
from helpers import HOSTILE_CLASSES, HOSTILE_NAMES, HOSTILE_PERIODS, require, value

QUIET_BROWSER = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    program = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    require(program, "Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET_BROWSER)
        yield browser
        browser.close()


def opened(browser, folder):
    """The open page, and the address of each request that it made."""
    # Without the page's own policy, so that escaping alone must keep it safe.
    page, requests = browser.new_page(bypass_csp=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((folder / "report.html").as_uri())
    return page, requests


@pytest.fixture(scope="module")
def visit(browser, hostile_folder):
    return opened(browser, hostile_folder)


def test_it_makes_no_request_and_its_figures_load(visit, hostile_folder):
    page, requests = visit
    assert [url for url in requests if not url.startswith("data:")] == [
        (hostile_folder / "report.html").as_uri()
    ]
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) == len(list(hostile_folder.glob("figures/*.png"))) > 5
    assert set(widths) == {1020}  # one column, at 300 dpi


def test_warnings_come_first(visit, hostile):
    page, _ = visit
    assert page.eval_on_selector_all("section", "all => all.map(s => s.id)") == [
        "warnings",
        "limits",
        "zerolag",
        "sensitivities",
        "errors",
        "other-warnings",
        "read",
        "provenance",
    ]
    codes = page.locator(".doubts li p:first-child > code").all_text_contents()
    assert set(codes) == {doubt.code for doubt in hostile.doubts}
    remedies = page.locator(".doubts .remedy").all_text_contents()
    for code, remedy in zip(codes, remedies, strict=True):
        assert remedy.startswith("What to do. " + CODES[code].remedy.replace("`", "")[:25])
    assert page.eval_on_selector_all("nav a", "all => all.map(a => a.hash.slice(1))") == (
        page.eval_on_selector_all("section", "all => all.map(s => s.id)")
    )


def test_it_opens_with_the_result_in_typeset_units(visit, hostile):
    page, _ = visit
    rates = [value(x.rate_density) for x in hostile.limits if (x.test, x.status) == ("est", "ok")]
    quoted = re.findall(r"([\d.]+)&nbsp;Gpc<sup>−3</sup>", page.locator("#headline").inner_html())
    assert list(map(float, quoted)) == pytest.approx([min(rates), max(rates)], rel=0.01)
    assert "NO LIMIT" in page.locator("header .alarm").text_content()
    assert not re.search(r"Gpc-3|yr-1|Hz-1|Msun|c\^2|E_GW|h_rss|\btau\b", page.inner_text("body"))


@pytest.mark.parametrize(
    ("plain", "html"),
    [
        ("tau = 5e-05 s", "<i>τ</i>\xa0=\xa05×10<sup>−5</sup> s"),
        ("1e-22 Hz-1/2.", "10<sup>−22</sup>\xa0Hz<sup>−1/2</sup>."),
        ("`<b>` <i> -2 sigma", "<code>&lt;b&gt;</code> &lt;i&gt; −2<i>σ</i>"),
        ("tau.csv a/tau hrss_scale 'hrss'", "tau.csv a/tau hrss_scale &#39;hrss&#39;"),
        ("for <f0 1e5>, f0", "for &lt;f0 1e5&gt;, <i>f</i><sub>0</sub>"),
    ],
)
def test_symbols_are_typeset_and_names_are_not(plain, html):
    assert Typesetter(["<f0 1e5>"])(plain) == html


def test_users_text_stays_text(visit, hostile):
    page, _ = visit
    assert page.locator("script").count() == 0
    assert page.title() == page.locator("h1").text_content() == hostile.title
    assert page.locator("#waveforms tbody td:first-child").all_text_contents() == HOSTILE_NAMES


def test_periods_and_classes_are_listed_as_text(browser, whole_folder, whole):
    page, _ = opened(browser, whole_folder)

    def column(table, number):
        return page.locator(f"#{table} tbody td:nth-child({number})").all_text_contents()

    assert page.locator("script").count() == 0
    assert list(zip(column("parts", 1), column("parts", 2), strict=True)) == [
        (period, name) for period in HOSTILE_PERIODS for name in HOSTILE_CLASSES
    ]
    assert column("periods", 2) == HOSTILE_PERIODS
    assert [float(cell) for cell in column("periods", 4)] == pytest.approx(
        value(whole.limit("SG153Q9", "est").period_limits), rel=0.01
    )
    assert page.locator("#cumulative-ifar").count() == 1
    assert "DOES NOT HOLD" in page.locator("header .alarm").text_content()
    assert page.locator("#headline").count() == 0
    page.set_viewport_size({"width": 360, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize("width", [360, 1280])
def test_it_fits_the_screen(visit, width):
    page, _ = visit
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_report_tables_json_and_hdf5_agree(visit, hostile_folder, hostile):
    page, _ = visit
    limits = json.loads((hostile_folder / "limits.json").read_text())["limits"]
    in_csv = list(
        csv.DictReader((hostile_folder / "limits.csv").read_text(encoding="utf-8").splitlines())
    )
    in_latex = [
        line
        for line in (hostile_folder / "limits.tex").read_text(encoding="utf-8").splitlines()
        if line.startswith(r"\quad")
    ]
    with h5py.File(hostile_folder / "results.h5") as file:
        names, rates = file["limits/waveform"].asstr()[()], file["limits/rate_density"][()]
        last_estimates = {int(row): trace["estimate"][-1] for row, trace in file["traces"].items()}
    for index, limit in enumerate(limits):
        row, rate = HOSTILE_NAMES.index(limit["waveform"]), limit["rate_density"]
        shown = page.locator(f"#table td[data-column={limit['test']}]").nth(row).text_content()
        assert names[index] == limit["waveform"]
        if rate is None:
            assert (shown, in_csv[row][limit["test"]], str(rates[index])) == ("no limit", "", "nan")
            continue
        assert (
            rate
            == rates[index]
            == last_estimates[index]
            == value(hostile.limits[index].rate_density)
        )
        assert rate <= float(in_csv[row][limit["test"]]) < rate * 1.00001
        assert rate <= float(shown) < rate * 1.01
        cell = in_latex[row].split(" & ")[-3 if limit["test"] == "est" else -2]
        assert re.sub(r"\\phantom\{.*?\}|\\,", "", cell) == f"${shown}$"


def page_without_figures(browser, results, folder):
    (folder / "report.html").write_text(report_html(results, {}, []), encoding="utf-8")
    return opened(browser, folder)[0]


def test_it_opens_with_the_verdict_and_shows_near_sources_by_range(browser, varied, tmp_path):
    page = page_without_figures(browser, varied, tmp_path)
    verdict = page.inner_text("h1 + p")
    assert verdict.startswith("Nothing was detected.")
    assert f"{varied.verdict.fap:.3g}" in verdict
    distance = varied.waveforms[-1].sensitivity.distance_50.to_value("kpc")
    assert f"{distance:.3g} kpc for SG849Q9" in page.inner_text("#headline")
    assert page.locator("#ranges tbody td:first-child").all_text_contents() == ["SG849Q9"]
    for table in ("table", "budget", "levels"):
        assert "SG849Q9" not in page.inner_text(f"#{table}")
    first = page.locator("#table td[data-column]").first
    assert first.get_attribute("data-column") == "est"
    for table in page.locator("table").all():
        headings = table.locator("thead th").all_text_contents()
        assert len(set(headings)) == len(headings)


def test_a_small_limit_stays_plain_beside_a_huge_one(browser, varied, tmp_path):
    limits = [
        replace(limit, rate_density=16.9 * limit.rate_density.unit) for limit in varied.limits[:2]
    ]
    page = page_without_figures(
        browser, replace(varied, limits=limits + varied.limits[2:]), tmp_path
    )
    small, huge = page.locator("#table td[data-column=est]").all_text_contents()
    assert (small, "×10" in huge) == ("16.9", True)


@pytest.mark.parametrize("test", ["let", "est"])
def test_a_doubt_on_a_comparison_alone_goes_lower_down(browser, varied, tmp_path, test):
    doubt = el.Doubt("background-scatter", "it scatters", "either", "SGE153Q9", test)
    page = page_without_figures(browser, replace(varied, doubts=(doubt,)), tmp_path)
    is_quoted = test == "est"
    assert ("may claim too much" in page.inner_text("header")) == is_quoted
    assert "it scatters" in page.inner_text("#warnings" if is_quoted else "#other-warnings")


def test_figures_show_the_results_and_leave_matplotlib_alone(hostile):
    before = repr(matplotlib.rcParams)
    made = {entry.draw.__name__: entry.draw(hostile) for entry in FIGURES.values()}
    for figure in made.values():
        assert isinstance(figure, Figure)
        assert b"/Type3" not in rendered(figure)["pdf"]
    assert repr(matplotlib.rcParams) == before
    marks = figures.limits_by_waveform(hostile, test=["let", "est"]).findobj(
        lambda artist: artist.get_gid() == "limit"
    )
    plotted = sorted(rate for line in marks for rate in line.get_xdata())
    assert plotted == sorted(
        value(limit.rate_density) for limit in hostile.limits if limit.status == "ok"
    )
    texts = made["efficiency"].findobj(matplotlib.text.Text)
    shown = {text.get_text().replace("\\$", "$") for text in texts}
    assert {name.replace("波", "[U+6CE2]") for name in HOSTILE_NAMES[2:]} <= shown
