"""The figures of a run, as users call them."""

from matplotlib.figure import Figure

from estlimits._tools.units import QuantityLike
from estlimits.reporting.figures import curves, events, points, traces
from estlimits.reporting.figures.comparison import Comparison
from estlimits.reporting.figures.overlays import Overlays, read_overlays
from estlimits.reporting.figures.sheet import Panels
from estlimits.reporting.figures.shown import Labels, Runs, Shown
from estlimits.reporting.figures.style import journal_style


@journal_style()
def limits_against_frequency(
    results: Runs,
    *,
    test: str | None = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    overlay: Overlays = None,
    ax: Panels = None,
) -> Figure:
    """Each limit against the frequency that turned its h_rss into distance.

    Points that would overlap are moved a little sideways. If they are too crowded for that, each
    waveform gets a row, in the order of frequency.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    test : str, optional
        Show only this test's limits.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Rescale the limits to this radiated energy, such as ``"1e-8 Msun"``.
    overlay : path or str, or a list of these, optional
        A table of published limits, or ``"lynch2018"`` for those of arXiv:1811.01297.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> figure = el.figures.limits_against_frequency(results, overlay="lynch2018")
    >>> figure.savefig("limits.pdf")
    """
    shown, published = Shown.of(results, labels, energy), read_overlays(overlay)
    return points.against_frequency(Comparison.of(shown, published, test, need_frequency=True), ax)


@journal_style()
def limits_by_waveform(
    results: Runs,
    *,
    test: str | None = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    overlay: Overlays = None,
    ax: Panels = None,
) -> Figure:
    """The limits in a row for each waveform. It also shows campaigns in distance.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    test : str, optional
        Show only this test's limits.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Rescale the limits to this radiated energy, such as ``"1e-8 Msun"``.
    overlay : path or str, or a list of these, optional
        A table of published limits, or ``"lynch2018"`` for those of arXiv:1811.01297.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.limits_by_waveform(results, energy="1e-8 Msun").savefig("limits.pdf")
    """
    shown, published = Shown.of(results, labels, energy), read_overlays(overlay)
    return points.by_waveform(Comparison.of(shown, published, test, need_frequency=False), ax)


@journal_style()
def limits_against_energy(
    results: Runs,
    test: str | None = None,
    *,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    overlay: Overlays = None,
    ax: Panels = None,
) -> Figure:
    """One test's limits against the energy that a source radiates.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    test : str, optional
        By default the EST, or else the first test.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        A radiated energy that the horizontal axis must reach.
    overlay : path or str, or a list of these, optional
        A table of published limits, or ``"lynch2018"`` for those of arXiv:1811.01297.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.limits_against_energy(results, "let").savefig("energy.pdf")
    """
    return curves.against_energy(
        Shown.of(results, labels, energy), read_overlays(overlay), test, ax
    )


@journal_style()
def exclusion(
    results: Runs,
    *,
    test: str | None = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: Panels = None,
) -> Figure:
    """The limit in events a year against h_rss, in a panel for each test that has one.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, or its output folder. Limits from arrays do not hold these curves.
    test : str, optional
        Show only this test's limits.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. One Axes shows one test: by default the EST.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.exclusion(results, test="est").savefig("exclusion.pdf")
    """
    return curves.exclusion(Shown.of(results, labels, energy), test, ax)


@journal_style()
def efficiency(
    results: Runs, *, labels: Labels = None, energy: QuantityLike | None = None, ax: Panels = None
) -> Figure:
    """The share of injections that would be a detection alone, against h_rss or distance.

    With several periods it is their mean, weighted by livetime.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, or its output folder. Limits from arrays do not hold these curves.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Campaigns in h_rss and in distance need one each.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> from matplotlib.figure import Figure
    >>> left, right = Figure(figsize=(7, 2.6), layout="constrained").subplots(1, 2)
    >>> el.figures.efficiency(results, ax=left) is el.figures.exclusion(results, ax=right)
    True
    """
    return curves.efficiency(Shown.of(results, labels, energy), ax)


@journal_style()
def cumulative_rate(
    results: Runs, *, labels: Labels = None, energy: QuantityLike | None = None, ax: Panels = None
) -> Figure:
    """The zero-lag's cumulative rate over the background's, with the thresholds of a detection.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, or its output folder. Limits from arrays do not hold these curves.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Each run needs its own.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.cumulative_rate(results).savefig("background.pdf")
    """
    return events.cumulative_rate(Shown.of(results, labels, energy), ax)


@journal_style()
def cumulative_ifar(
    results: Runs, *, labels: Labels = None, energy: QuantityLike | None = None, ax: Panels = None
) -> Figure:
    """The number of events at or above each inverse false-alarm rate of the whole search.

    The bands are those of noise alone. A detection reaches any one of a test's thresholds. The run
    must have the zero-lag's events.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, or its output folder. Limits from arrays do not hold these curves.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Each run needs its own.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.cumulative_ifar(results)  # the demo has no zero-lag events
    Traceback (most recent call last):
    estlimits.reporting.figures.style.NothingToDraw: these results have no false-alarm rates...
    """
    return events.cumulative_ifar(Shown.of(results, labels, energy), ax)


@journal_style()
def trace(
    results: Runs, *, labels: Labels = None, energy: QuantityLike | None = None, ax: Panels = None
) -> Figure:
    """Each Robbins-Monro estimate as trials accumulate, over the exact limit where there is one.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Each run needs its own.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.trace(results).savefig("trace.pdf")
    """
    return traces.trace(Shown.of(results, labels, energy), ax)
