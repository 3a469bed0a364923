"""Each command: parse, call, print."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from estlimits._tools.errors import InputError
from estlimits._tools.version import __version__
from estlimits.cli import options as o
from estlimits.cli.figure import figure

DEMO_CONFIG = Path(__file__).with_name("demo.toml")
_STARTING_CONFIG = Path(__file__).with_name("starting.toml")
_LONGEST_TITLE_AS_LABEL = 24
_FORMAT_OF_SUFFIX = {".tex": "latex", ".csv": "csv", ".ecsv": "ecsv", ".mrt": "mrt", ".bib": "bib"}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"estlimits {__version__}")
        raise typer.Exit


@app.callback()
def estlimits(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Upper limits on the rate density of gravitational-wave bursts."""


@app.command()
def run(
    config: o.Config,
    overrides: o.Set = None,
    as_json: o.Json = False,
    output: o.Output = None,
    seed: o.Seed = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    batch: o.Batch = None,
    batch_settings: o.BatchSet = None,
    quiet: o.Quiet = False,
    no_report: o.NoReport = False,
    strict: o.Strict = False,
    details: o.Details = False,
    closed_box: o.ClosedBox = False,
) -> None:
    """Find the limit for every waveform and test."""
    from estlimits.cli.jobs import Job

    flags = batch, batch_settings, quiet, no_report, strict, details, closed_box
    Job(config, overrides, as_json, output, seed, jobs, scheduler, *flags).run()


@app.command()
def demo(
    overrides: o.Set = None,
    as_json: o.Json = False,
    output: o.Output = None,
    seed: o.Seed = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    batch: o.Batch = None,
    batch_settings: o.BatchSet = None,
    quiet: o.Quiet = False,
    no_report: o.NoReport = False,
    strict: o.Strict = False,
    details: o.Details = False,
    closed_box: o.ClosedBox = False,
) -> None:
    """Run the paper's set-up on a simulated search. Needs no file."""
    flags = batch, batch_settings, quiet, no_report, strict, details, closed_box
    run(DEMO_CONFIG, overrides, as_json, output, seed, jobs, scheduler, *flags)


@app.command()
def test(
    config: o.Config,
    overrides: o.Set = None,
    as_json: o.Json = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    batch: o.Batch = None,
    batch_settings: o.BatchSet = None,
    quiet: o.Quiet = False,
    strict: o.Strict = False,
    details: o.Details = False,
    closed_box: o.ClosedBox = False,
) -> None:
    """Find the significance of the zero-lag. Needs no injections."""
    from estlimits.cli.jobs import Job

    flags = {"quiet": quiet, "strict": strict, "details": details, "closed_box": closed_box}
    Job(
        config, overrides, as_json, None, None, jobs, scheduler, batch, batch_settings, **flags
    ).test()


@app.command()
def study(
    name: Annotated[
        str,
        Argument(
            metavar="NAME",
            help="calibration, trials-factor, efficiency, choose-k, choose-test or coverage.",
        ),
    ],
    config: o.Config,
    overrides: o.Set = None,
    as_json: o.Json = False,
    output: o.Output = None,
    seed: o.Seed = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    batch: o.Batch = None,
    batch_settings: o.BatchSet = None,
    quiet: o.Quiet = False,
    no_report: o.NoReport = False,
    strict: o.Strict = False,
    details: o.Details = False,
    closed_box: o.ClosedBox = False,
) -> None:
    """Gather the evidence that a reviewer asks for."""
    from estlimits.cli.jobs import Job

    flags = batch, batch_settings, quiet, no_report, strict, details, closed_box
    Job(config, overrides, as_json, output, seed, jobs, scheduler, *flags).study(name)


@app.command()
def table(
    results: Annotated[
        list[Path], Argument(metavar="RESULTS...", help="limits.json files, or their folders.")
    ],
    format: Annotated[
        str | None,
        Option(
            "--format",
            metavar="F",
            help="latex, aastex, macros, mrt, markdown, csv, ecsv or hepdata; or methods, for a "
            "paragraph on how the limits were found, and bib, for its references.  "
            "[default: by the output's suffix, else markdown]",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            metavar="PATH",
            help="A file; for hepdata, a folder.  [default: standard output]",
        ),
    ] = None,
    energy: Annotated[
        str | None,
        Option("--energy", metavar="E", help='Rescale to this energy, such as "1e-8 Msun".'),
    ] = None,
    distance: Annotated[
        str | None,
        Option(
            "--distance",
            metavar="D",
            help='Give events a year, from sources at this distance, such as "10 kpc".',
        ),
    ] = None,
    unit: Annotated[
        str,
        Option(
            "--unit", metavar="U", help="Gpc, Mpc, kpc or pc: limits are per that cubed, per year."
        ),
    ] = "Gpc",
    digits: Annotated[
        int | None,
        Option(
            "--digits", metavar="N", help="Significant figures.  [default: 3; 6 for csv and ecsv]"
        ),
    ] = None,
    errors: Annotated[bool, Option("--errors", help="Add each limit's error.")] = False,
    sensitivity: Annotated[
        bool, Option("--sensitivity", help="Add h_rss levels, distance, volume-time and energy.")
    ] = False,
    periods: Annotated[
        bool, Option("--periods", help="Add a column for each period beside the combined one.")
    ] = False,
    classical: Annotated[
        bool, Option("--classical", help="Add the classical limit, 2.303 / VT at 90%.")
    ] = False,
    events: Annotated[
        bool, Option("--events", help="List the zero-lag's loudest events, and not the limits.")
    ] = False,
    populations: Annotated[
        bool, Option("--populations", help="Give the limits on the run's populations instead.")
    ] = False,
    columns: Annotated[
        list[str] | None,
        Option(
            "--columns", metavar="NAMES", help="Just these columns, such as est,est_error,hrss_50."
        ),
    ] = None,
    waveforms: Annotated[
        list[str] | None,
        Option(
            "--waveform",
            metavar="NAME",
            help='Just this row, or those that fit a pattern such as "SG*". Repeatable.',
        ),
    ] = None,
    labels: Annotated[
        list[str] | None,
        Option("--label", metavar="TEXT", help="A run's heading; give one for each run."),
    ] = None,
    latex_label: Annotated[
        str | None,
        Option(
            "--latex-label",
            metavar="KEY",
            help="The table's LaTeX label, such as tab:limits.  [default: one of its own]",
        ),
    ] = None,
) -> None:
    """Make a table from saved results. Limits are rounded up."""
    from estlimits.reporting import tables, terminal
    from estlimits.reporting.tables.building import with_waveforms
    from estlimits.reporting.tables.yearly import for_yearly_table
    from estlimits.reporting.terminal import Screen
    from estlimits.results import storage

    runs = [storage.load(path) for path in results]
    folders = [(path if path.is_dir() else path.parent).resolve().name for path in results]
    titles = [run.title for run in runs]
    titles_will_do = len(set(titles)) == len(runs) and all(
        0 < len(title) <= _LONGEST_TITLE_AS_LABEL for title in titles
    )
    choices: dict[str, Any] = {
        "digits": digits,
        "energy": energy,
        "distance": distance,
        "unit": unit,
        "errors": errors,
        "sensitivity": sensitivity,
        "periods": periods,
        "classical": classical,
        "columns": columns,
        "waveforms": waveforms,
        "events": events,
        "populations": populations,
        "latex_label": latex_label,
    }
    choices["labels"] = labels or (titles if titles_will_do else folders)
    format = format or _FORMAT_OF_SUFFIX.get(output.suffix.lower() if output else "", "markdown")
    text = "" if output else tables.table(runs, format.lower(), **choices)
    if output:
        tables.write_table(runs, output, format.lower(), **choices)
    err = Screen(sys.stderr)
    runs = with_waveforms(runs, waveforms) if waveforms else runs
    for shown, label in zip(runs, choices["labels"], strict=True):
        if distance is not None:
            shown = for_yearly_table(shown, energy, distance)
        elif energy is not None and shown.settings.energy is not None:
            shown = shown.at_energy(energy)
        terminal.show_doubts(err, shown, whose=label if len(runs) > 1 else "")
    if text and err.is_terminal:
        err.gap()
    sys.stdout.write(text)


app.command()(figure)


@app.command()
def recast(
    source: Annotated[
        Path,
        Argument(metavar="SOURCE", help="A response.json, or the output folder that holds it."),
    ],
    file: Annotated[Path, Argument(metavar="FILE", help="A TOML file of [[population]] blocks.")],
    overrides: o.Set = None,
    as_json: o.Json = False,
    output: o.Output = None,
    quiet: o.Quiet = False,
    strict: o.Strict = False,
    details: o.Details = False,
) -> None:
    """Find the limits on your own sources, from a search's response."""
    from estlimits.cli.jobs import Job

    Job(file, overrides, as_json, output, quiet=quiet, strict=strict, details=details).recast(
        source
    )


@app.command()
def inspect(
    files: Annotated[
        list[str], Argument(metavar="FILE...", help="Files or globs, which are read as one.")
    ],
    table: Annotated[
        str | None, Option("--table", metavar="NAME", help="Which table, in a file of several.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Give a key of any file, such as delimiter=tab. Repeatable.",
        ),
    ] = None,
) -> None:
    """Say what a file holds, and print config lines that read it."""
    from estlimits.config.loading import load_file_table, parse_override
    from estlimits.loading.side_files import request_keys
    from estlimits.readers.inspection import inspect_file
    from estlimits.reporting.terminal import inspection_text

    typed = dict(map(parse_override, overrides or []))
    keys = request_keys(load_file_table({"file": files[0], "table": table} | typed, "--set"))
    keys = {key: value for key, value in keys.items() if value is not None}
    label = Path(files[0] + (" and others" if files[1:] else ""))
    print(inspection_text(label, *inspect_file(files, keys)))


@app.command()
def init(
    path: Annotated[Path, Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "limits.toml"
    ),
) -> None:
    """Write a commented config to start from."""
    from estlimits._tools.files import write_atomically, writing

    path = path / "limits.toml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path} is already there, and will not be replaced")
    with writing(path):
        write_atomically(path, _STARTING_CONFIG.read_bytes())
    print(f"Wrote {path}. It runs as it is, on a simulated search: estlimits run {path}")
