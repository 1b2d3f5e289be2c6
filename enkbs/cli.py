"""The `enkbs` command. The library is imported inside each command, so that help is instant."""

import subprocess
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import enkbs
from enkbs import defaults
from enkbs.console import DATA, MODELS, PICTURES, check_outputs, progress_bar, write_result, wrote
from enkbs.errors import EnkbsError, EnkbsWarning

app = typer.Typer(
    help="Estimate hidden variables, trace causes and discover equations with the continuous-time "
    "ensemble Kalman-Bucy smoother.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A model file, or lorenz96, dyad, lorenz84 or linear.")
]
Source = Annotated[Path, Argument(metavar="OBS", help="Observations: a text table or NetCDF.")]
Out = Annotated[Path, Option("--output", "-o", help="The result, as .nc or .csv.")]
Plot = Annotated[Path | None, Option(help="Draw the result, as .png, .pdf or .svg.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Thin = Annotated[int, Option(help="Write every n-th time only.")]
Observe = Annotated[str | None, Option(help="a,b: observe only these; other columns are a truth.")]
Members = Annotated[int, Option(help="The size of the ensemble.")]
Method = Annotated[
    str, Option(help="enkbs, or exact for a linear or conditionally Gaussian model.")
]
Scheme = Annotated[str, Option(help="robust; or paper or deterministic, for a fine exact path.")]
Radius = Annotated[float | None, Option(help="Localize; covariances end at twice this distance.")]
Inflation = Annotated[float, Option(help="A factor on the variance at every update.")]
Rate = Annotated[float, Option(help="Inflation of the variance per unit time.")]
Substeps = Annotated[int | None, Option(help="Steps between two rows; robust chooses its own.")]
Forecast = Annotated[
    str | None, Option(metavar="DURATION", help="Run on this long after the record.")
]
Every = Annotated[str | None, Option(metavar="DURATION", help="Also give results at this spacing.")]
Threads = Annotated[int, Option(help="Cores to use. The result is the same.")]
TimeColumn = Annotated[str | None, Option(help="The column that holds the time.")]
DateOrder = Annotated[str | None, Option(help="dmy or mdy, for dates like 01/02/2024.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , for numbers like 1,234.")]
Missing = Annotated[list[str] | None, Option(help="A value that means missing. May be repeated.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(enkbs.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, is_eager=True)] = False,
) -> None:
    pass


def _run(function: Any, label: str, given: dict[str, Any]) -> Any:
    """Call a library function with a command's arguments."""
    options = {key: value for key, value in given.items() if value not in (None, (), [])}
    for key in ("output", "plot", "history"):
        options.pop(key, None)
    for key in options.keys() & {"observe", "causes", "effects"}:
        options[key] = [name.strip() for name in options[key].split(",") if name.strip()]
    keys = options.keys() & {"time_column", "date_order", "decimal", "missing"}
    reading = {key: options.pop(key) for key in keys}
    model = enkbs.load_model(options.pop("model"))
    record = enkbs.read_observations(options.pop("observations"), model, **reading)
    if ignored := record.attrs["ignored"]:
        print(f"Columns that the model does not name: {ignored}")
    with progress_bar(label) as progress:
        return function(model, record, progress=progress, **options)


@app.command()
def simulate(
    model: ModelName,
    output: Out,
    duration: Annotated[float, Option(help="The length of the run, in model time.")],
    dt: Annotated[float, Option(help="The time between two rows.")],
    inputs: Annotated[Path | None, Option(help="A table of the model's inputs by time.")] = None,
    substeps: Annotated[int, Option(help="Euler steps to a row.")] = 1,
    seed: Seed = defaults.SEED,
    thin: Thin = defaults.THIN,
    plot: Plot = None,
) -> None:
    """Simulate one path of the model, and its measurements."""
    check_outputs([model, inputs or model], (output, DATA), (plot, PICTURES))
    with progress_bar("Simulating") as progress:
        result = enkbs.simulate(
            model,
            duration,
            dt,
            seed,
            inputs=inputs,
            substeps=substeps,
            thin=thin,
            progress=progress,
        )
    write_result(result, output, plot)
    sizes = result.sizes
    print(f"Simulated {sizes['variable']} variable(s) at {sizes['time']:,} times.")
    print(wrote(output, plot))


@app.command()
def smooth(
    context: typer.Context,
    model: ModelName,
    observations: Source,
    output: Out,
    plot: Plot = None,
    observe: Observe = None,
    forecast: Forecast = None,
    every: Every = None,
    filter_only: Annotated[bool, Option("--filter-only", help="Leave out the smoother.")] = False,
    members: Members = defaults.MEMBERS,
    seed: Seed = defaults.SEED,
    method: Method = defaults.METHOD,
    scheme: Scheme = defaults.SCHEME,
    radius: Radius = None,
    inflation: Inflation = defaults.INFLATION,
    inflation_rate: Rate = defaults.INFLATION_RATE,
    substeps: Substeps = None,
    thin: Thin = defaults.THIN,
    threads: Threads = defaults.THREADS,
    time_column: TimeColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = None,
) -> None:
    """Estimate the hidden variables with the filter and the smoother."""
    check_outputs([model, observations], (output, DATA), (plot, PICTURES))
    from enkbs.summaries import of_estimates

    result = _run(enkbs.smooth, "Smoothing", context.params)
    write_result(result, output, plot)
    print(f"{of_estimates(result)}\n{wrote(output, plot)}")


@app.command()
def causality(
    context: typer.Context,
    model: ModelName,
    observations: Source,
    output: Out,
    causes: Annotated[str | None, Option(help="a,b: the hidden causes; by default all.")] = None,
    effects: Annotated[str | None, Option(help="a,b: the effects; the rest are given.")] = None,
    backward: Annotated[bool, Option("--backward", help="Add the backward CIR.")] = False,
    every: Every = None,
    plot: Plot = None,
    observe: Observe = None,
    members: Members = defaults.MEMBERS,
    seed: Seed = defaults.SEED,
    method: Method = defaults.METHOD,
    scheme: Scheme = defaults.SCHEME,
    radius: Radius = None,
    inflation: Inflation = defaults.INFLATION,
    inflation_rate: Rate = defaults.INFLATION_RATE,
    substeps: Substeps = None,
    thin: Thin = defaults.THIN,
    threads: Threads = defaults.THREADS,
    time_column: TimeColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = None,
) -> None:
    """Measure how strongly (ACI) and for how long (CIR) hidden variables drive observed ones."""
    check_outputs([model, observations], (output, DATA), (plot, PICTURES))
    from enkbs.summaries import of_influence

    result = _run(enkbs.causal_influence, "Tracing influence", context.params)
    write_result(result, output, plot)
    print(f"{of_influence(result)}\n{wrote(output, plot)}")


@app.command()
def discover(
    context: typer.Context,
    model: ModelName,
    observations: Source,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            help="The model, as .yaml; or the history, as .nc or .csv, with the model beside it.",
        ),
    ],
    iterations: Annotated[
        int, Option(help="Rounds of sampling and estimation.")
    ] = defaults.ITERATIONS,
    plot: Plot = None,
    observe: Observe = None,
    members: Members = defaults.MEMBERS,
    seed: Seed = defaults.SEED,
    method: Method = defaults.METHOD,
    scheme: Scheme = "paper",
    radius: Radius = None,
    inflation: Inflation = defaults.INFLATION,
    inflation_rate: Rate = defaults.INFLATION_RATE,
    substeps: Substeps = None,
    threads: Threads = defaults.THREADS,
    time_column: TimeColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = None,
) -> None:
    """Identify the equations, from a first guess that has a `discovery` section."""
    check_outputs([], (output, MODELS + DATA))
    history = output if output.suffix.lower() in DATA else None
    identified = output.with_suffix(".yaml") if history else output
    check_outputs([model, observations], (identified, MODELS), (history, DATA), (plot, PICTURES))
    from enkbs.summaries import of_discovery

    found = _run(enkbs.discover, "Discovering", context.params)
    enkbs.save_model(found.model, identified)
    write_result(found.history, history, plot)
    print(f"{of_discovery(found)}\n{wrote(identified, history, plot)}")


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def reproduce(
    context: typer.Context,
    cores: Annotated[int, Option(help="How many cores to use.")] = 1,
    quick: Annotated[bool, Option("--quick", help="Run every step at a small size.")] = False,
) -> None:
    """Rebuild the paper in this folder, from a config.yaml that you can then edit.

    Further arguments go to Snakemake: a target such as dyad, or --dry-run.
    """
    from enkbs.io.files import write_text

    package = Path(enkbs.__file__).parent
    home = package / "_workflow" if (package / "_workflow").is_dir() else package.parent
    config = Path("config.yaml")
    if not config.exists():
        write_text((home / "config.yaml").read_text(encoding="utf-8"), config)
        print(
            "Wrote config.yaml. Edit it and run this again to redo only what changes.", flush=True
        )
    command = [sys.executable, "-m", "snakemake", "--snakefile", str(home / "Snakefile")]
    if quick:
        command += ["--configfile", str(home / "workflow" / "quick.yaml")]
    command += ["--cores", str(cores), "--rerun-incomplete", *context.args]
    raise typer.Exit(subprocess.call(command))


def main() -> None:
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *rest: (
        f"Warning: {message}\n" if category is EnkbsWarning else usual(message, category, *rest)
    )
    try:
        app()
    except EnkbsError as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: out of memory. Use fewer members, a radius, or --thin.")
