"""The `enkbs` command. The library is imported inside each command, so that help is instant."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import enkbs
from enkbs import defaults
from enkbs.base.option_texts import count_or_file, radii, terms
from enkbs.base.options import declare_command_options, spelt_as_flags
from enkbs.cli import flags
from enkbs.cli.console import (
    DATA,
    MODELS,
    PICTURES,
    check_outputs,
    pairs,
    write_result,
    wrote,
)
from enkbs.cli.model_outputs import require_replaceable, write_model
from enkbs.cli.progress import progress_bar
from enkbs.cli.startup import collect_garbage_rarely, import_xarray_alone
from enkbs.errors import EnkbsError, EnkbsWarning, InputError

app = typer.Typer(
    help="Estimate hidden variables, fit parameters, trace causes and discover equations, with "
    "ensemble Kalman smoothers.",
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(enkbs.__version__)
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[bool, Option("--version", callback=_show_version, is_eager=True)] = False,
) -> None:
    group: Any = context.command
    command = group.get_command(context, context.invoked_subcommand)
    declare_command_options(options := [one.name for one in command.params])
    if "output" in options and {"-h", "--help"}.isdisjoint(sys.argv):
        import_xarray_alone(sys.argv[1:])


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """A command's arguments, as the library takes them."""
    options = {key: value for key, value in given.items() if value not in (None, (), [])}
    for key in ("output", "plot"):
        options.pop(key, None)
    for key in options.keys() & {"observe", "causes", "effects"}:
        options[key] = [
            name.strip() for text in options[key] for name in text.split(",") if name.strip()
        ]
    for flag, key in (("column", "columns"), ("where", "where")):
        if flag in options:
            options[key] = pairs(flag, options.pop(flag))
    if "radius" in options:
        options["radius"] = radii(options["radius"])
    return options


def _one_or_several(given: dict[str, Any]) -> dict[str, Any]:
    """Pass a single file as one record, since a list would give the result a `run` dimension."""
    first, *others = given["observations"]
    return given if others else given | {"observations": first}


def _run(function: Any, label: str, given: dict[str, Any]) -> Any:
    """Call a library function with a command's arguments."""
    from enkbs.api.arguments import input_records
    from enkbs.base.settings import Reading
    from enkbs.io.observations import read_records

    options = _keywords(given)
    reading = {key: options.pop(key) for key in options.keys() & Reading.model_fields.keys()}
    model = enkbs.load_model(options.pop("model"))
    sources = options.pop("observations")
    elsewhere = model.inputs if "inputs" in options else ()
    run_column = options.pop("run_column", None)
    records = read_records(sources, model, run_column, elsewhere, **reading)
    for ignored in dict.fromkeys(record.attrs["ignored"] for record in records):
        if ignored:
            print(f"Columns that the model does not name: {ignored}")
    if "inputs" in options:
        options["inputs"] = input_records(options["inputs"], model, reading, run_column)
    several = run_column or isinstance(sources, list | tuple)
    with progress_bar(label) as progress:
        return function(model, records if several else records[0], progress=progress, **options)


def _model_and_data(inputs: list[Any], output: Path, plot: Path | None) -> tuple[Path, Path | None]:
    """Where a command's model goes, and where its data go if they are wanted."""
    check_outputs([], (output, MODELS + DATA))
    data = output if output.suffix.lower() in DATA else None
    model = output.with_suffix(".yaml") if data else output
    check_outputs(inputs, (model, MODELS), (data, DATA), (plot, PICTURES))
    if data:
        require_replaceable(model, data)
    return model, data


@app.command()
def simulate(
    model: flags.ModelName,
    output: flags.Out,
    duration: Annotated[float, Option(help="The length of the run, in model time.")],
    dt: Annotated[float, Option(help="The time between two rows.")],
    inputs: flags.Inputs = None,
    substeps: Annotated[int, Option(help="Euler steps to a row.")] = 1,
    seed: flags.Seed = defaults.SEED,
    thin: flags.Thin = defaults.THIN,
    plot: flags.Plot = None,
) -> None:
    """Simulate a path, and its measurements."""
    check_outputs([model, *(inputs or ())], (output, DATA), (plot, PICTURES))
    with progress_bar("Simulating") as progress:
        result = enkbs.simulate(
            model,
            duration,
            dt,
            seed,
            inputs=inputs or None,
            substeps=substeps,
            thin=thin,
            progress=progress,
        )
    write_result(result, output, plot)
    sizes = result.sizes
    what = "variable(s)" if result["state"].ndim == 2 else "field(s)"
    print(f"Simulated {sizes['variable']} {what} at {sizes['time']:,} times.")
    print(wrote(output, plot))


@app.command()
def smooth(
    context: typer.Context,
    model: flags.ModelName,
    observations: flags.Sources,
    output: flags.Out,
    plot: flags.Plot = None,
    observe: flags.Observe = None,
    run_column: flags.RunColumn = None,
    forecast: flags.Forecast = None,
    every: flags.Every = None,
    quantiles: Annotated[
        str | None, Option(help="0.025,0.5,0.975: give these quantiles too.")
    ] = None,
    parameter_uncertainty: Annotated[
        bool, Option("--parameter-uncertainty", help="Include that of a fitted model's parameters.")
    ] = False,
    filter_only: Annotated[bool, Option("--filter-only", help="Leave out the smoother.")] = False,
    lag: Annotated[
        int | None, Option(help="Smooth by this many later times only, in a fixed memory.")
    ] = None,
    check: flags.Check = True,
    resume: Annotated[
        Path | None, Option(help="Go on from the end of this result, with only the new rows.")
    ] = None,
    members: flags.Members = None,
    seed: flags.Seed = defaults.SEED,
    method: Annotated[
        str, Option(help="enkbs, exact, or particles for a few variables.")
    ] = defaults.METHOD,
    scheme: flags.Scheme = defaults.SCHEME,
    radius: flags.Radius = None,
    inflation: flags.Inflation = defaults.INFLATION,
    inflation_rate: flags.Rate = defaults.INFLATION_RATE,
    substeps: flags.Substeps = None,
    thin: flags.Thin = defaults.THIN,
    threads: flags.Threads = None,
    inputs: flags.Inputs = None,
    column: flags.Column = None,
    where: flags.Where = None,
    drop_land: flags.DropLand = None,
    variable: flags.Variable = None,
    header: flags.Header = None,
    sheet: flags.Sheet = None,
    time_column: flags.TimeColumn = None,
    time_in: flags.TimeIn = None,
    time_zone: flags.TimeZone = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
) -> None:
    """Estimate what is hidden or missing, and forecast."""
    check_outputs(
        [model, *observations, resume or model, *(inputs or ())], (output, DATA), (plot, PICTURES)
    )
    from enkbs.cli.summaries import of_estimates

    result = _run(enkbs.smooth, "Smoothing", _one_or_several(context.params))
    write_result(result, output, plot)
    print(f"{of_estimates(result)}\n{wrote(output, plot)}")


@app.command()
def causality(
    context: typer.Context,
    model: flags.ModelName,
    observations: flags.Source,
    output: flags.Out,
    causes: Annotated[
        list[str] | None, Option(help="a,b: the causes; by default all hidden.")
    ] = None,
    effects: Annotated[
        list[str] | None, Option(help="a,b: the effects; the rest are given.")
    ] = None,
    backward: Annotated[bool, Option("--backward", help="Add the backward CIR.")] = False,
    every: flags.Every = None,
    plot: flags.Plot = None,
    observe: flags.Observe = None,
    members: flags.Members = None,
    seed: flags.Seed = defaults.SEED,
    method: flags.Method = defaults.METHOD,
    scheme: flags.Scheme = defaults.SCHEME,
    radius: flags.Radius = None,
    inflation: flags.Inflation = defaults.INFLATION,
    inflation_rate: flags.Rate = defaults.INFLATION_RATE,
    substeps: flags.Substeps = None,
    thin: flags.Thin = defaults.THIN,
    threads: flags.Threads = None,
    inputs: flags.Inputs = None,
    column: flags.Column = None,
    where: flags.Where = None,
    drop_land: flags.DropLand = None,
    variable: flags.Variable = None,
    header: flags.Header = None,
    sheet: flags.Sheet = None,
    time_column: flags.TimeColumn = None,
    time_in: flags.TimeIn = None,
    time_zone: flags.TimeZone = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
) -> None:
    """Measure how some variables drive observed ones.

    How strongly is the assimilative causal inference (ACI), and for how long the causal influence
    range (CIR).
    """
    check_outputs([model, observations, *(inputs or ())], (output, DATA), (plot, PICTURES))
    from enkbs.cli.summaries import of_influence

    result = _run(enkbs.causal_influence, "Tracing influence", context.params)
    write_result(result, output, plot)
    print(f"{of_influence(result)}\n{wrote(output, plot)}")


@app.command()
def fit(
    context: typer.Context,
    model: flags.ModelName,
    observations: flags.Sources,
    output: flags.ModelOut,
    plot: flags.Plot = None,
    observe: flags.Observe = None,
    run_column: flags.RunColumn = None,
    iterations: Annotated[
        int, Option(help="The most that it may take.")
    ] = defaults.MOST_ITERATIONS,
    method: Annotated[
        str, Option(help="enkbs, or particles for a few variables.")
    ] = defaults.METHOD,
    check: flags.Check = True,
    members: Annotated[int | None, Option(help="The ensemble; by default the least.")] = None,
    radius: flags.Radius = None,
    seed: flags.Seed = defaults.SEED,
    substeps: flags.Substeps = None,
    threads: flags.Threads = None,
    inputs: flags.Inputs = None,
    column: flags.Column = None,
    where: flags.Where = None,
    drop_land: flags.DropLand = None,
    variable: flags.Variable = None,
    header: flags.Header = None,
    sheet: flags.Sheet = None,
    time_column: flags.TimeColumn = None,
    time_in: flags.TimeIn = None,
    time_zone: flags.TimeZone = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
) -> None:
    """Estimate unknown parameters, with error bars."""
    target, data = _model_and_data([model, *observations, *(inputs or ())], output, plot)
    from enkbs.cli.summaries import of_fit

    fitted = _run(enkbs.fit, "Fitting", context.params)
    write_model(fitted.model, target)
    write_result(fitted.history, data, plot)
    print(f"{of_fit(fitted)}\n{wrote(target, data, plot)}")


@app.command()
def verify(
    context: typer.Context,
    model: flags.ModelName,
    observations: flags.Sources,
    output: flags.Out,
    plot: flags.Plot = None,
    lead: Annotated[
        str | None, Option(metavar="DURATIONS", help="1,3,6: how far ahead to forecast.")
    ] = None,
    from_: Annotated[
        str | None,
        Option("--from", metavar="TIME", help="Fit before this time, and score from it on."),
    ] = None,
    withhold: Annotated[
        str | None,
        Option(metavar="N|FILE", help="Score the smoother on each N-th in turn, or on a file."),
    ] = None,
    against: Annotated[
        list[str] | None, Option(metavar="MODEL", help="A rival model. May be repeated.")
    ] = None,
    observe: flags.Observe = None,
    run_column: flags.RunColumn = None,
    members: flags.Members = None,
    radius: flags.Radius = None,
    seed: flags.Seed = defaults.SEED,
    substeps: flags.Substeps = None,
    threads: flags.Threads = None,
    inputs: flags.Inputs = None,
    column: flags.Column = None,
    where: flags.Where = None,
    drop_land: flags.DropLand = None,
    variable: flags.Variable = None,
    header: flags.Header = None,
    sheet: flags.Sheet = None,
    time_column: flags.TimeColumn = None,
    time_in: flags.TimeIn = None,
    time_zone: flags.TimeZone = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
) -> None:
    """Score a model on values that it has not seen, beside simple rivals."""
    further: list[Any] = [withhold or model, *(against or ()), *(inputs or ())]
    check_outputs([model, *observations, *further], (output, DATA), (plot, PICTURES))
    options = _keywords(_one_or_several(context.params))
    if withhold:
        options["withhold"] = count_or_file(withhold)
    with progress_bar("Verifying") as progress:
        verified = enkbs.verify(progress=progress, **options)
    write_result(verified.history, output, plot)
    print(f"{verified}\n{wrote(output, plot)}")


@app.command()
def discover(
    context: typer.Context,
    files: Annotated[
        list[str], Argument(metavar="[MODEL] OBS...", help="A first guess, if any, and records.")
    ],
    output: flags.ModelOut,
    library: Annotated[
        str | None, Option(metavar="TERMS", help="A degree, or terms such as 1,x,x*y.")
    ] = None,
    add: Annotated[
        str | None, Option(metavar="TERMS", help="The same, but keep the model's equations.")
    ] = None,
    select: Annotated[str | None, Option(help="likelihood, or the paper's entropy.")] = None,
    iterations: Annotated[int | None, Option(help="Of entropy; of likelihood, the most.")] = None,
    plot: flags.Plot = None,
    observe: flags.Observe = None,
    run_column: flags.RunColumn = None,
    members: Annotated[int | None, Option(help="The size of the ensemble.")] = None,
    seed: flags.Seed = defaults.SEED,
    method: flags.Method = defaults.METHOD,
    scheme: Annotated[str | None, Option(help="For entropy; by default paper.")] = None,
    radius: flags.Radius = None,
    inflation: flags.Inflation = defaults.INFLATION,
    inflation_rate: flags.Rate = defaults.INFLATION_RATE,
    substeps: flags.Substeps = None,
    threads: flags.Threads = None,
    inputs: flags.Inputs = None,
    column: flags.Column = None,
    where: flags.Where = None,
    drop_land: flags.DropLand = None,
    variable: flags.Variable = None,
    header: flags.Header = None,
    sheet: flags.Sheet = None,
    time_column: flags.TimeColumn = None,
    time_in: flags.TimeIn = None,
    time_zone: flags.TimeZone = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
) -> None:
    """Find the equations among a library of terms.

    The library comes from --library or --add, or from the model's `discovery` section.
    """
    from enkbs.cli.summaries import of_discovery
    from enkbs.io.model_files import is_model_name

    given = context.params | {"library": terms(library), "add": terms(add), "files": None}
    has_model = is_model_name(files[0]) or (len(files) > 1 and not (library or add))
    sources = [Path(one) for one in files[has_model:]]
    if not sources:
        raise InputError("Discovery needs observations, after the model.")
    written = output.with_suffix(".yaml") if output.suffix == ".py" else output
    target, data = _model_and_data([*files, *(inputs or ())], written, plot)
    if has_model:
        guess = enkbs.load_model(files[0])
        if not guess.is_text and (add or ("add" in guess.discovery and not library)):
            target = target.with_suffix(".py")  # since a YAML file cannot run code
            require_replaceable(target, output)
        found = _run(
            enkbs.discover, "Discovering", given | {"model": guess, "observations": sources}
        )
    else:
        with progress_bar("Discovering") as progress:
            found = enkbs.discover(None, sources, progress=progress, **_keywords(given))
    write_model(found.model, target)
    write_result(found.history, data, plot)
    print(f"{of_discovery(found)}\n{wrote(target, data, plot)}")


@app.command()
def graph(
    context: typer.Context,
    observations: flags.Sources,
    output: flags.Out,
    model: Annotated[str | None, Option(help="Equations or a library; by default none.")] = None,
    level: Annotated[float, Option(help="The chance of any false link.")] = defaults.LEVEL,
    season: Annotated[
        list[str] | None, Option(metavar="DURATION", help="Allow for a cycle. May be repeated.")
    ] = None,
    trend: Annotated[bool, Option("--trend", help="Allow each series a trend.")] = False,
    log: Annotated[bool, Option("--log", help="Take logarithms of the positive series.")] = False,
    plot: flags.Plot = None,
    observe: Annotated[list[str] | None, Option(help="a,b: use only these columns.")] = None,
    run_column: flags.RunColumn = None,
    seed: flags.Seed = defaults.SEED,
    threads: flags.Threads = None,
    inputs: flags.Inputs = None,
    column: flags.Column = None,
    where: flags.Where = None,
    drop_land: flags.DropLand = None,
    header: flags.Header = None,
    sheet: flags.Sheet = None,
    time_column: flags.TimeColumn = None,
    time_in: flags.TimeIn = None,
    time_zone: flags.TimeZone = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    missing: flags.Missing = None,
) -> None:
    """Find what drives what, straight from the data.

    The model that it finds is written beside the output.
    """
    check_outputs([], (output, DATA))
    target, data = _model_and_data(
        [*observations, *filter(None, [model]), *(inputs or ())], output, plot
    )

    with progress_bar("Testing links") as progress:
        found = enkbs.causal_graph(progress=progress, **_keywords(context.params))
    write_model(found.model, target)
    write_result(found.history, data, plot)
    print(f"{found}\n{wrote(target, data, plot)}")


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def reproduce(
    context: typer.Context,
    cores: Annotated[int, Option(help="How many cores to use.")] = 1,
    quick: Annotated[bool, Option("--quick", help="Run every step at a small size.")] = False,
) -> None:
    """Rebuild the paper's tables and figures here.

    It leaves a config.yaml that you can edit. Further arguments go to Snakemake: a target such as
    dyad, or --dry-run.
    """
    from enkbs.pipeline.launch import reproduce as launch

    raise typer.Exit(launch(cores, quick, context.args))


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def study(
    context: typer.Context,
    file: Annotated[Path, Argument(help="A YAML file with a section `studies`.")],
    cores: Annotated[int | None, Option(min=1, help="How many cores to use.")] = None,
    profile: Annotated[
        str | None,
        Option(help="Send the jobs to a cluster: slurm, generic, or a Snakemake profile's path."),
    ] = None,
) -> None:
    """Run the studies of a file, and rerun only what has changed.

    Further arguments, such as --dry-run, go to Snakemake.
    """
    from enkbs.pipeline.launch import run_studies

    raise typer.Exit(run_studies(file, cores, profile, context.args))


@app.command()
def examples(
    folder: Annotated[Path, Argument(help="Where to put them.")] = Path("examples"),
) -> None:
    """Copy the example models and their data here."""
    from enkbs.pipeline.launch import copy_examples

    written, kept = copy_examples(folder)
    print(
        f"Wrote {written} file(s) to {folder}." + (f" {kept} were there already." if kept else "")
    )


@app.command(name="compile")
def compile_ahead() -> None:
    """Compile the common stages now, so that no later command waits for that."""
    from enkbs.cli.rehearsals import rehearse
    from enkbs.kernels.jit import cache_root

    if (folder := cache_root()) is None:
        raise InputError("There is nowhere to save compiled code. Set ENKBS_CACHE_DIR.")
    print("Compiling for this machine, which can take a minute.", flush=True)
    with progress_bar("Compiling") as progress:
        rehearse(progress)
    print(f"The compiled code is in {folder}.")


def main() -> None:
    collect_garbage_rarely()
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *rest: (
        f"Warning: {message}\n" if category is EnkbsWarning else usual(message, category, *rest)
    )
    try:
        with spelt_as_flags():
            app()
    except EnkbsError as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: out of memory. Use fewer members, a radius, or --thin.")
