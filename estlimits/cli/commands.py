"""Each command: parse, call, print."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from estlimits._tools.errors import InputError
from estlimits._tools.version import __version__
from estlimits.cli import options as o
from estlimits.cli.figure import figure

DEMO_CONFIG = Path(__file__).with_name("demo.toml")
_STARTING_CONFIG = Path(__file__).with_name("starting.toml")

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

    job = Job(
        config_path=config,
        overrides=overrides,
        as_json=as_json,
        output=output,
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        batch=batch,
        batch_settings=batch_settings,
        quiet=quiet,
        no_report=no_report,
        strict=strict,
        details=details,
        closed_box=closed_box,
    )
    job.run()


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
    run(
        config=DEMO_CONFIG,
        overrides=overrides,
        as_json=as_json,
        output=output,
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        batch=batch,
        batch_settings=batch_settings,
        quiet=quiet,
        no_report=no_report,
        strict=strict,
        details=details,
        closed_box=closed_box,
    )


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

    job = Job(
        config_path=config,
        overrides=overrides,
        as_json=as_json,
        jobs=jobs,
        scheduler=scheduler,
        batch=batch,
        batch_settings=batch_settings,
        quiet=quiet,
        strict=strict,
        details=details,
        closed_box=closed_box,
    )
    job.test()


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

    job = Job(
        config_path=config,
        overrides=overrides,
        as_json=as_json,
        output=output,
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        batch=batch,
        batch_settings=batch_settings,
        quiet=quiet,
        no_report=no_report,
        strict=strict,
        details=details,
        closed_box=closed_box,
    )
    job.study(name)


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
        bool,
        Option(
            "--sensitivity",
            help="Add h_rss levels, distance, volume-time and energy. For a targeted search, "
            "give the median exclusion distances.",
        ),
    ] = False,
    periods: Annotated[
        bool, Option("--periods", help="Add a column for each period beside the combined one.")
    ] = False,
    classical: Annotated[
        bool, Option("--classical", help="Add the classical limit, 2.303 / VT at 90%.")
    ] = False,
    events: Annotated[
        bool,
        Option("--events", help="List the zero-lag's loudest events, or the targets, instead."),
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
    from estlimits.cli.table import make_table
    from estlimits.reporting.tables.options import TableOptions

    options = TableOptions(
        digits=digits,
        energy=energy,
        distance=distance,
        unit=unit,
        errors=errors,
        sensitivity=sensitivity,
        periods=periods,
        classical=classical,
        columns=columns,
        labels=labels,
        latex_label=latex_label,
        waveforms=waveforms,
        events=events,
        populations=populations,
    )
    make_table(results, options, format=format, output=output)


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

    job = Job(
        config_path=file,
        overrides=overrides,
        as_json=as_json,
        output=output,
        quiet=quiet,
        strict=strict,
        details=details,
    )
    job.recast(source)


@app.command()
def inspect(
    files: Annotated[
        list[str],
        Argument(metavar="FILE...", help="Files or globs, read as one; or PyGRB's folders."),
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
    from estlimits.readers.pipelines.pygrb_inspection import inspect_pygrb
    from estlimits.reporting.terminal import inspection_text, response_text
    from estlimits.results.storage import holds_response, load_response

    first = Path(files[0])
    if len(files) == 1 and holds_response(first):
        print(response_text(first, load_response(first)))
        return
    typed = dict(map(parse_override, overrides or []))
    file_table = load_file_table({"file": files[0], "table": table} | typed, "--set")
    keys = {key: value for key, value in request_keys(file_table).items() if value is not None}
    if not keys and (text := inspect_pygrb(files)):
        print(text)
        return
    label = files[0] if len(files) == 1 else f"{files[0]} and others"
    format, parts = inspect_file(files, keys)
    print(inspection_text(Path(label), format, parts))


@app.command()
def init(
    path: Annotated[Path, Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "limits.toml"
    ),
) -> None:
    """Write a commented config to start from."""
    from estlimits._tools.files import write_atomically, writing

    if path.is_dir():
        path = path / "limits.toml"
    if path.exists():
        raise InputError(f"{path} is already there, and will not be replaced")
    with writing(path):
        write_atomically(path, _STARTING_CONFIG.read_bytes())
    print(f"Wrote {path}. It runs as it is, on a simulated search: estlimits run {path}")
