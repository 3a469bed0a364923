"""The figures, measured as they are drawn: what they show, and that nothing hides or is cut."""

import dataclasses
import itertools
import re
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.markers import MarkerStyle
from matplotlib.text import Text
from matplotlib.transforms import Bbox

import estlimits as el
import waveforms
from estlimits import figures
from estlimits.limits.result import scaled
from estlimits.reporting.figures.files import rendered
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.figures.style import journal_style
from estlimits.results.assembly import named_as
from helpers import HOSTILE_NAMES, ROOT, noise, value

SINE_GAUSSIANS = [
    f"SG{f}Q{q}" for f in (70, 100, 153, 235, 361, 554, 849, 1053) for q in (3, 9, 99)
]
BURSTS = [f"WNB{f}_100_0d{t}" for f in (100, 250, 1000) for t in ("100", "010")]
THIRTY = SINE_GAUSSIANS + BURSTS
SIX = ["SGC153Q9", "SGC235Q100", "SGC554Q9", "SGC849Q3", "WNB100_100_0d100", "WNB250_100_0d100"]
TWENTY = [
    *(f"SGE{f}Q9" for f in (70, 100, 153, 235, 361, 554, 849)),
    *(f"SGE{f}Q{q}" for f in (70, 235, 849) for q in (100, 3)),
    *(f"WNB{f}_100_0d100" for f in (100, 250, 750, 1000)),
    *("RD1590_0d2", "RD2090_0d1", "RD2590_0d2"),
]
AT_ONE_FREQUENCY = [f"SG153Q{q}" for q in range(3, 33)]
RUN_FIGURES = sorted(entry.draw.__name__ for entry in FIGURES.values())
BOTH = ["let", "est"]
PIXELS_PER_POINT = 150 / 72


@pytest.fixture(scope="module")
def run_of(hostile):
    """Made-up limits for any waveforms, rising as frequency cubed. The tests' differ by `gain`."""

    def made(names, gain=1.02, in_distance=()):
        limits, summaries = [], []
        for name in names:
            shape = waveforms.parse(name)
            hertz = shape.central_frequency
            own = {"frequency": None if name in in_distance else hertz * u.Hz}
            summaries.append(
                dataclasses.replace(hostile.waveforms[0], **named_as(name, shape), **own)
            )
            own |= {"energy": None} if name in in_distance else {}
            for like, factor in zip(hostile.limits[:2], (gain, 1), strict=True):
                limit = scaled(like, factor * (hertz / 100) ** 3 / value(like.rate_density))
                limits.append(dataclasses.replace(limit, waveform=name, **own))
        return dataclasses.replace(hostile, limits=limits, waveforms=summaries)

    return made


def texts(figure):
    """Those that are drawn: an axis keeps labels for ticks outside its range too."""
    FigureCanvasAgg(figure).draw()
    shown = []
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
            ticks += axis.get_minor_ticks(len(axis.get_minorticklocs()))
            shown += [axis.label, *(t.label1 for t in ticks if low <= t.get_loc() <= high)]
        shown += [child for child in axes.get_children() if isinstance(child, Text)]
    shown += [text for legend in figure.findobj(Legend) for text in legend.get_texts()]
    return [text for text in shown if text.get_text()]


def words(figure):
    return [text.get_text() for text in texts(figure)]


def marks(figure, kind="limit"):
    """The box of each marker, in pixels."""
    boxes = []
    for line in figure.findobj(lambda artist: artist.get_gid() == kind):
        style = MarkerStyle(line.get_marker())
        shape = style.get_path().get_extents(style.get_transform()).get_points()
        shape = shape * line.get_markersize() * PIXELS_PER_POINT
        boxes += [Bbox(shape + at) for at in line.get_transform().transform(line.get_xydata())]
    return boxes


def drawn(figure):
    lines = figure.findobj(lambda artist: artist.get_gid() == "limit")
    return np.array(sorted(tuple(at) for line in lines for at in line.get_xydata()))


@journal_style()
def assert_tidy(figure):
    """Nothing is cut or hidden. Only limits at their frequencies may overlap each other."""
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts(figure)]
    for legend in figure.findobj(Legend):
        box = legend.get_window_extent()
        assert figure.bbox.contains(*box.p0)
        assert figure.bbox.contains(*box.p1)
        for axes in figure.axes:
            for line in axes.lines:
                at = line.get_transform().transform(line.get_xydata())
                assert not box.count_contains(at[[axes.bbox.contains(*xy) for xy in at]])
    for text, box in boxes:
        assert figure.bbox.contains(*box.p0), text
        assert figure.bbox.contains(*box.p1), text
    points, arrows = marks(figure), marks(figure, "arrow")
    if figure.axes[0].get_yscale() == "linear":
        boxes += [("a limit", Bbox.union(pair)) for pair in zip(points, arrows, strict=True)]
    for (text, box), limit in itertools.product(boxes, points + arrows):
        assert text == "a limit" or not box.overlaps(limit), text
    frame = figure.axes[0].bbox
    assert all(frame.contains(*box.p0) and frame.contains(*box.p1) for box in points + arrows)
    # A text's box has room for letters that it may lack, so boxes may touch.
    for (one, box), (other, other_box) in itertools.combinations(boxes, 2):
        assert not box.padded(-1).overlaps(other_box.padded(-1)), (one, other)


@pytest.mark.parametrize("name", ["limits_against_frequency", "limits_by_waveform"])
@pytest.mark.parametrize(
    ("names", "gain"),
    [(BURSTS[:1], 1), (SIX, 1.02), (SIX, 2), (THIRTY, 2.2), (AT_ONE_FREQUENCY, 1)],
    ids=["one", "six-close", "six", "thirty", "one-frequency"],
)
def test_every_limit_shows_and_no_label_is_clipped(run_of, name, names, gain):
    figure = getattr(figures, name)(run_of(names, gain), test=BOTH)
    assert_tidy(figure)
    assert len(marks(figure)) == 2 * len(names)
    assert figure.get_figwidth() == pytest.approx(3.4, abs=0.01)
    assert figure.get_figheight() < 9
    assert not any("…" in text or "0d" in text for text in words(figure))
    if name == "limits_by_waveform":
        named = [text for text in words(figure) if re.search(r"(SG|WNB) .*\d+ Hz", text)]
        assert len(set(named)) == len(names)


@pytest.mark.parametrize("name", ["limits_against_energy", "exclusion", "efficiency"])
@pytest.mark.parametrize("names", [BURSTS[:1], THIRTY], ids=["one", "thirty"])
def test_every_curve_is_named_and_looks_unlike_the_others_in_grey(run_of, name, names):
    figure = getattr(figures, name)(run_of(names))
    assert_tidy(figure)
    assert len({text for text in words(figure) if text.startswith(("SG", "WNB"))}) == len(names)
    assert figure.get_figheight() < 9.3
    for axes in figure.axes:
        assert len({line.get_marker() for line in axes.lines}) == len(axes.lines)


@pytest.mark.parametrize("name", ["cumulative_rate", "cumulative_ifar", "trace"])
def test_each_run_has_a_panel_and_its_label_stays_text(hostile, name):
    labels = ["$\\frac{$ _a", "a very long label " * 9]
    figure = getattr(figures, name)([hostile, hostile], labels=labels)
    assert_tidy(figure)
    first, second = (axes.get_title() for axes in figure.axes)
    assert (first.replace("\\$", "$"), second[:11]) == (labels[0], "a very long")


@pytest.mark.parametrize("name", ["limits_against_frequency", "limits_by_waveform", "efficiency"])
def test_users_names_are_drawn_as_typed(hostile, tmp_path, name):
    results = dataclasses.replace(
        hostile,
        waveforms=hostile.waveforms[-4:-1],
        limits=[limit for limit in hostile.limits if limit.waveform in HOSTILE_NAMES[-4:-1]],
    )
    figure = getattr(figures, name)(results, labels=["_$x^2$ 5%"])
    assert_tidy(figure)
    # A text that is not mathematics stands whole in the file.
    with journal_style(), matplotlib.rc_context({"svg.fonttype": "none"}):
        Figure.savefig(figure, tmp_path / "text.svg")
    content = (tmp_path / "text.svg").read_text(encoding="utf-8")
    for typed in ("\\input{x}$^{~<", "_é α [U+6CE2]<", ">_$x^2$ 5%"):
        assert typed in content


@pytest.mark.parametrize("name", RUN_FIGURES)
def test_a_figure_can_be_edited_as_any_other_and_still_lays_out(run_of, name):
    figure = getattr(figures, name)(run_of(SIX, 2), labels=["O4"])
    axes = figure.axes[0]
    [legend] = figure.legends or [axes.get_legend()]
    legend.get_texts()[0].set_text("Mine")
    axes.set_title("A new title\non two lines", size=14)
    axes.xaxis.label.set_size(14)
    axes.set_ylabel("$R_{90}$", size=20)
    assert_tidy(figure)
    assert {"Mine", "A new title\non two lines"} < set(words(figure))


def test_minor_ticks_can_be_turned_off(run_of):
    figure = figures.efficiency(run_of(SIX[:1]))
    with_ticks = rendered(figure)["png"]
    figure.axes[0].minorticks_off()
    assert len(figure.axes[0].xaxis.get_minorticklocs()) == 0
    assert rendered(figure)["png"] != with_ticks


def test_a_legend_is_the_panels_own_unless_it_stands_under_the_figure(run_of):
    inside = figures.efficiency(run_of(SIX[:2]))
    assert (len(inside.axes[0].get_legend().get_texts()), inside.legends) == (2, [])
    below = figures.limits_against_energy(run_of(SIX))
    assert (below.axes[0].get_legend(), len(below.legends[0].get_texts())) == (None, 7)


@pytest.mark.parametrize(
    ("span", "expected"),
    [
        ((90, 1100), ["100", "200", "500", "1000"]),
        ((1.3, 3.5), ["2", "3"]),
        ((1.25, 1.55), ["1.25", "1.3", "1.35", "1.4", "1.45", "1.5", "1.55"]),
        ((0.05, 500), ["0.1", "1", "10", "100"]),
        ((3e-22, 1.5e-21), ["$10^{-21}$", r"$5{\times}10^{-22}$"]),
    ],
)
def test_a_logarithmic_axis_is_labelled_in_any_range(run_of, span, expected):
    [axes] = figures.efficiency(run_of(SIX[:1])).axes
    axes.set_xlim(span)
    labels = [text.get_text() for text in axes.get_xticklabels(which="both")]
    assert sorted(filter(None, labels)) == sorted(expected)


def test_the_registry_gives_the_public_functions_and_the_commands_options():
    others = {"study", "p_values", "exclusion_distances", "target_efficiency"}
    assert sorted(set(figures.__all__) - others) == RUN_FIGURES
    assert FIGURES["exclusion"].draw is figures.exclusion
    assert FIGURES["exclusion"].options == {"test", "waveforms", "labels", "energy"}


def test_a_run_with_no_report_does_not_import_matplotlib(search):
    script = (
        "import sys; from estlimits.cli import app; "
        "app(['run', 'limits.toml', '--no-report', '--set=limit.solver=exact'], "
        "standalone_mode=False); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "estlimits.reporting.saving" in done.stdout.split()
    assert "matplotlib" not in done.stdout.split()


def test_another_process_draws_the_same_bytes(by_rate_folder, tmp_path):
    script = "import sys, estlimits as el; el.save(sys.argv[1], sys.argv[2])"
    subprocess.run([sys.executable, "-c", script, by_rate_folder, tmp_path], check=True)
    first, second = (
        {path.name: path.read_bytes() for path in (folder / "figures").iterdir()}
        for folder in (by_rate_folder, tmp_path)
    )
    assert "limits-frequency.pdf" in first
    assert first == second


def legend_of(figure):
    """Each text of the figure's one legend, with its handle."""
    [legend] = figure.findobj(Legend)
    labels = (text.get_text() for text in legend.get_texts())
    return dict(zip(labels, legend.legend_handles, strict=True))


def test_each_family_has_its_marker_at_the_true_frequency_and_runs_differ_in_grey(run_of):
    runs = [run_of(TWENTY, 2), run_of(TWENTY, 9)]
    figure = figures.limits_against_frequency(runs, labels=["O4", "O3"], test="let")
    assert_tidy(figure)
    [axes], legend = figure.axes, legend_of(figure)
    families = {"SG 𝑄 = 3": "Q3", "SG 𝑄 = 9": "Q9", "SG 𝑄 = 100": "Q100", "WNB": "WNB", "RD": "RD"}
    assert list(legend) == [*families, "O4, LET", "O3, LET"]
    assert (legend["O4, LET"].get_fillstyle(), legend["O3, LET"].get_fillstyle()) == (
        "full",
        "none",
    )
    for family, letters in families.items():
        hertz = np.array([waveforms.parse(n).central_frequency for n in TWENTY if letters in n])
        lines = [line for line in axes.lines if line.get_marker() == legend[family].get_marker()]
        for line, gain in zip(lines, (2, 9), strict=True):
            assert line.get_transform() is axes.transData
            assert line.get_xydata() == pytest.approx(np.c_[hertz, gain * (hertz / 100) ** 3])


@pytest.mark.parametrize(
    ("names", "families"),
    [
        (BURSTS, ["WNB 𝜏 = 0.1 s", "WNB 𝜏 = 0.01 s"]),
        (["WNB100_100_0d100", "WNB250_50_0d010"], ["WNB"]),
        (["SG153Q9", "SGC153Q9", "SG235Q3"], ["SG 𝑄 = 3", "SG 𝑄 = 9", "SG 𝑄 = 9, circular"]),
        (AT_ONE_FREQUENCY, ["SG"]),
    ],
)
def test_families_are_split_where_needed_and_joined_if_too_many(run_of, names, families):
    assert list(legend_of(figures.limits_against_frequency(run_of(names)))) == families


def test_many_names_of_no_family_share_a_marker(hostile):
    legend = legend_of(figures.limits_against_frequency(hostile, test=BOTH))
    assert list(legend) == ["SG 𝑄 = 9", "WNB", "Other", "LET", "EST"]


@pytest.mark.parametrize(
    ("name", "in_table", "in_figure"),
    [
        ("WNB100_100_0d100", "f_low = 100 Hz", r"WNB $f_\mathrm{low}$ = 100 Hz, Δ𝑓 = 100 Hz"),
        ("WNB150_100_0d100_LAL", "f₀ = 150 Hz", "WNB 150 Hz, Δ𝑓 = 100 Hz"),
    ],
)
def test_a_burst_has_the_same_numbers_in_tables_and_figures(run_of, name, in_table, in_figure):
    results = run_of([name])
    assert in_table in el.table(results, "markdown")
    assert list(legend_of(figures.efficiency(results))) == [f"{in_figure}, 𝜏 = 0.1 s"]


def test_the_energy_rescales_the_points_and_is_written_plainly(run_of):
    figure = figures.limits_against_frequency(run_of(["SG200Q9"], 2), test=BOTH, energy="1.40 Msun")
    assert drawn(figure)[:, 1] == pytest.approx(np.array([8, 16]) / 1.4**1.5)
    assert r"= 1.4\," in figure.axes[0].get_title()


@pytest.mark.parametrize(
    ("unit", "farthest"), [("pc", 300), ("kpc", 20), ("Mpc", 500), ("Gpc", 30)]
)
def test_distances_are_in_the_unit_that_suits_them(run_of, unit, farthest):
    results = run_of(SIX[:1], in_distance=SIX)
    [summary] = results.waveforms
    curve = summary.sensitivity.curve
    distances = np.geomspace(farthest / 100, farthest, len(curve.amplitude))
    curve = dataclasses.replace(curve, amplitude=tuple(distances * u.Unit(unit).to(u.Mpc)))
    sensitivity = dataclasses.replace(summary.sensitivity, curve=curve)
    summary = dataclasses.replace(summary, sensitivity=sensitivity)
    [axes] = figures.efficiency(dataclasses.replace(results, waveforms=[summary])).axes
    assert axes.get_xlabel() == f"Distance ({unit})"
    assert axes.lines[0].get_xdata() == pytest.approx(distances)


def test_a_folder_holds_the_figure_against_energy_only_in_a_cosmology(search):
    for cosmology, is_held in (("Planck15", True), ("euclidean", False)):
        overrides = {"limit.solver": "exact", "limit.cosmology": cosmology}
        el.save(el.run("limits.toml", overrides=overrides), "out")
        assert Path("out/figures/limits-energy.pdf").exists() == is_held
        assert ('id="limits-energy"' in Path("out/report.html").read_text("utf-8")) == is_held


def test_campaigns_in_distance_get_rows(run_of, tmp_path):
    results = run_of(SIX[:2], in_distance=SIX[1:2])
    figure = figures.limits_by_waveform(results, energy="0.01 Msun", test="est")
    assert drawn(figure)[:, 0] == pytest.approx([2.35**3, 1000 * 1.53**3])
    assert "SG 235 Hz, 𝑄 = 100†" in words(figure)
    with pytest.raises(el.InputError, match="limits_by_waveform"):
        figures.limits_against_frequency(run_of(SIX[:1], in_distance=SIX))


def test_the_shipped_overlay_has_the_papers_limits(run_of):
    page = (ROOT / "docs" / "simulation.md").read_text(encoding="utf-8")
    rows = re.findall(r"(\d+) Hz[^|\n]*\| \S+ \| (\S+) \| \S+ \| (\S+) \|", page)
    paper = {(float(row[0]), 1e12 * float(rate)) for row in rows for rate in row[1:]}
    results = dataclasses.replace(run_of(SIX, 2), simulated=["background"])
    figure = figures.limits_against_frequency(
        results, test=BOTH, overlay="lynch2018", energy="1e-8 Msun"
    )
    assert_tidy(figure)
    assert len(paper) == 12
    assert all(pytest.approx(point) in drawn(figure).tolist() for point in paper)
    expected = {"Lynch et al. (rescaled), EST", "This work (simulated), EST", "PARTLY SIMULATED"}
    assert expected < set(words(figure))
    assert len(figures.limits_by_waveform(results, overlay="lynch2018").axes[0].get_yticks()) == 8


def test_an_overlay_may_have_units_and_another_confidence(run_of, tmp_path):
    from astropy.table import QTable

    path = tmp_path / "S5.ecsv"
    columns = {"frequency": [0.3] * u.kHz, "rate_density": [2e-6] / u.Mpc**3 / u.yr}
    QTable(columns | {"energy": [4] * u.Msun, "confidence": [0.95]}).write(path)
    figure = figures.limits_against_frequency(run_of(SIX[:1]), overlay=path)
    assert drawn(figure)[-1] == pytest.approx([300, 2000 * 8])
    assert "S5 (95%, rescaled)" in words(figure)
    curve = figures.limits_against_energy(run_of(SIX[:1]), overlay=path).axes[0].lines[-1]
    assert curve.get_ydata() == pytest.approx(2000 * (curve.get_xdata() / 4) ** -1.5)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("100,5,2,0.9,Planck15", "2: a limit in the Planck15 cosmology does not scale"),
        ("100,5,,0.9,", "2: a limit at a frequency holds for one radiated energy"),
        ("100,-5,1,0.9,", "'rate_density', .* 2: expected a positive number, but it is -5"),
        ("100,5,1,90,", "'confidence', .* 2: expected a share such as 0.9"),
        (",5,1,0.9,", "2: a limit needs a 'frequency' or a 'waveform'"),
    ],
)
def test_a_bad_overlay_is_refused(hostile, tmp_path, row, message):
    path = tmp_path / "old.csv"
    path.write_text(f"frequency,rate_density,energy,confidence,cosmology\n{row}\n")
    with pytest.raises(el.InputError, match=f"old.csv, .*{message}"):
        figures.limits_against_frequency(hostile, overlay=path)


@pytest.mark.parametrize("name", RUN_FIGURES)
def test_each_draws_in_the_users_axes_and_refuses_wrong_types(run_of, name):
    draw, results = getattr(figures, name), run_of(SIX[:2])
    left, right = Figure().subplots(1, 2)
    size, place = tuple(left.figure.get_size_inches()), right.get_position().bounds
    assert draw(results, ax=right, energy="2 Msun", labels=["O1"]) is left.figure
    assert (len(left.lines), len(right.lines) > 0) == (0, True)
    assert (tuple(left.figure.get_size_inches()), right.get_position().bounds) == (size, place)
    for given, options, message in [
        (3.0, {}, "but got a float"),
        ([], {}, "at least one run"),
        (results, {"ax": left.figure}, "expected matplotlib Axes"),
        (results, {"labels": ["a", "b"]}, "1 runs but 2 labels"),
        (results, {"labels": [1]}, "text as a label"),
        (results, {"energy": "3 Hz"}, "energy"),
    ]:
        with pytest.raises(el.InputError, match=message):
            draw(given, **options)


def test_runs_of_other_energies_need_one_and_other_confidences_are_stated(run_of):
    first = run_of(SIX[:1])
    settings = dataclasses.replace(first.settings, confidence=0.95)
    second = dataclasses.replace(first, settings=settings).at_energy("4 Msun")
    with pytest.raises(el.InputError, match=r"different energies \(1 and 4 Msun\)"):
        figures.limits_against_frequency([first, second])
    figure = figures.limits_against_frequency([first, second], energy="1 Msun", test="est")
    assert drawn(figure)[:, 1] == pytest.approx([1.53**3] * 2)
    assert {"Run 1, 90%, EST", "Run 2, 95%, EST"} < set(words(figure))


def test_limits_from_arrays_are_drawn_at_their_frequencies():
    hrss = np.geomspace(1e-22, 1e-20, 2000)
    campaigns = [
        el.Injections.from_hrss(hrss, 1e22 * hrss, frequency=f, distribution="log-uniform")
        for f in ("100 Hz", "300 Hz")
    ]
    background = el.Background(noise(5000), "1000 yr")
    limits = [
        el.upper_limit(background, injections, livetime="1 yr", solver="exact")
        for injections in campaigns
    ]
    expected = [(100, value(limits[0].rate_density)), (300, value(limits[1].rate_density))]
    assert drawn(figures.limits_against_frequency(limits)) == pytest.approx(np.array(expected))
    assert len(figures.limits_against_energy(limits[0]).axes[0].lines) == 1


def test_the_users_settings_change_nothing_and_the_font_is_truetype(run_of, tmp_path):
    def saved(name):
        figure = figures.limits_against_frequency(run_of(SIX[:1]))
        figure.savefig(tmp_path / name, metadata={"CreationDate": None})
        return (tmp_path / name).read_bytes()

    theirs = {"text.usetex": True, "font.size": 30, "axes.grid": True, "figure.autolayout": True}
    with matplotlib.rc_context(theirs):
        content = saved("theirs.pdf")
        assert all(matplotlib.rcParams[key] == own for key, own in theirs.items())
    assert content == saved("plain.pdf")
    assert all(font.startswith(b"STIX") for font in re.findall(rb"/FontName /\w+\+(\S+)", content))
    assert (b"/FontFile2" in content, b"/Type3" in content) == (True, False)


def test_the_command_redraws_runs_and_studies(cli, hostile_folder, whole_folder, tmp_path):
    output = tmp_path / "new" / "limits.svg"
    options = ["--label", "O1", "--label", "O2", "--overlay", "lynch2018", "--energy", "0.1 Msun"]
    done = cli(
        "figure", "limits-waveform", hostile_folder, whole_folder, "--output", output, *options
    )
    assert (done.status, done.out, "no limit" in done.err) == (0, "", True)
    assert "<!-- O2, EST -->" in output.read_text(encoding="utf-8")

    study = el.studies.trials_factor(el.Background(noise(5000), "100 yr"), livetime="1 yr")
    el.save(study, tmp_path)
    again = tmp_path / "again.png"
    assert cli("figure", "study", tmp_path / "trials-factor.json", "--output", again).status == 0
    assert again.read_bytes() == (tmp_path / "trials-factor.png").read_bytes()
    assert_tidy(figures.study(study))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trace", "--output", "limits.toml"], "must end in .pdf"),
        (["trace", "--output", "link.pdf"], "limits.toml: a figure's file must end in"),
        (["trace", "--output", "a.pdf", "--overlay", "lynch2018"], "--overlay does not apply"),
        (["limits-energy", "--output", "a.pdf", "--overlay", "lynch"], "it has lynch2018"),
        (["limits-energy", "--output", "a.pdf", "--test", "ets"], "unknown test 'ets'"),
        (["limit-frequency", "--output", "a.pdf"], "did you mean 'limits-frequency'"),
        (["study", "--output", "a.pdf"], "give a study's JSON file"),
    ],
)
def test_the_command_refuses(cli, hostile_folder, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("limits.toml").write_text("mine")
    Path("link.pdf").symlink_to("limits.toml")
    done = cli("figure", arguments[0], hostile_folder, *arguments[1:])
    assert (done.status, message in done.err) == (2, True)
    assert (Path("limits.toml").read_text(), Path("a.pdf").exists()) == ("mine", False)
