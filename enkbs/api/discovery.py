"""Discover a model's equations, or the terms that they lack."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from enkbs import defaults
from enkbs.api.arguments import Inputs, Names, Progress, Radius, Records, require_known_keywords
from enkbs.api.choices import settings_of
from enkbs.api.effort import effort_of
from enkbs.api.problems import noted, problems_of
from enkbs.api.series import problems_of_series
from enkbs.api.threads import choose_threads
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.options import option
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions, Search, Settings, checked
from enkbs.discovery.blank import blank_guess
from enkbs.discovery.discovered import Discovered, by_entropy, by_likelihood
from enkbs.discovery.library import Terms
from enkbs.errors import InputError, listing
from enkbs.io.model_files import ModelLike, is_model_name
from enkbs.models.model import Model
from enkbs.noise.streams import Stream

_MAX_SERIES = 15  # without a model


@public
def discover(
    model: ModelLike | Records | None,
    observations: Records | None = None,
    *,
    library: Terms | Mapping[str, Terms] | None = None,
    add: Terms | Mapping[str, Terms] | None = None,
    constraints: Sequence[str] | None = None,
    select: str | None = None,
    threshold: float | None = None,
    observe: Names = None,
    inputs: Inputs = None,
    run_column: str | None = None,
    iterations: int | None = None,
    members: int | None = None,
    seed: int | Stream = defaults.SEED,
    method: str = defaults.METHOD,
    scheme: str | None = None,
    radius: Radius = None,
    inflation: float = defaults.INFLATION,
    inflation_rate: float = defaults.INFLATION_RATE,
    substeps: int | None = None,
    threads: int | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Discovered:
    """Find which terms of a library a system's equations have, and their coefficients.

    Parameters
    ----------
    model
        A first guess. Its `discovery` section gives the defaults of the next five. It may be left
        out, as in `discover(records, library=3)`. Every series then gets an unknown process noise
        and an unknown observation error.
    library
        The candidate terms, or a degree for all monomials up to it; for all equations, or as a
        mapping by equation. They replace the model's equations.
    add
        The same, but the model's equations, drift function or step stay, and gain terms.
    constraints
        "energy", and linear equations or inequalities in the coefficients, such as "x:y <= 0".
    select
        "likelihood" takes any record, and gives error bars. "entropy" is the paper's method. It is
        the default if a threshold is given, or any of the options that only it has.
    threshold
        The least causation entropy of a term that is kept.
    iterations
        How many "entropy" makes, and the most that "likelihood" may take.
    observations, run_column, members, radius
        As for `fit`.
    method, scheme, inflation, inflation_rate
        For "entropy" only, whose scheme is "paper" by default.
    observe, seed, substeps, threads, progress, **reading
        As for `smooth`.

    Returns
    -------
    Discovered
        With `.model` and `.history`. It prints as its equations.

    Raises
    ------
    InputError, DivergenceError
        As `fit` does.

    Examples
    --------
    >>> path = enkbs.simulate("linear", duration=300, dt=0.1, substeps=20)
    >>> guess = enkbs.Model.from_equations({"x1": 0, "x2": 0}, noise=1)
    >>> found = enkbs.discover(guess, path, library=1)
    >>> found.history["selected"][-1].values.astype(int).tolist()  # of 1, x1 and x2
    [[0, 1, 0], [0, 1, 1]]
    """
    require_known_keywords(discover, reading)
    problems = _problems_to_discover(model, observations, reading, observe, run_column, inputs)
    given: dict[str, Any] = {"threshold": threshold, "constraints": constraints, "select": select}
    given |= {"library": library, "add": add}
    asked = {name: value for name, value in given.items() if value is not None}
    replaced = ("library", "add") if asked.keys() & {"library", "add"} else ()
    wanted = {k: one for k, one in problems[0].model.discovery.items() if k not in replaced} | asked
    if problems[0].model.step_function and "add" not in wanted:
        raise InputError(
            "Discovery cannot replace a step function. Use `add` to find what it lacks."
        )
    if names := problems[0].model.per_run:
        raise InputError(
            f"Discovery cannot take a parameter `per_run`, as {listing(names)} is. For a start "
            "that differs between the runs, give `initial` a wide `std`."
        )
    if problems[0].model.scalars:
        raise InputError("Discovery cannot take `scalars`. Write each as an unknown parameter.")
    if not wanted.keys() & {"library", "add"}:
        raise InputError(
            f"Discovery needs a library. Give {option('library', 2)}, or add to the model file a "
            "section such as\n  discovery: {library: 2, constraints: [energy]}"
        )
    search = checked(Search, wanted)
    settings = settings_of(
        problems[0].model,
        method=method,
        members=members,
        scheme=scheme or "paper",
        radius=radius,
        inflation=inflation,
        inflation_rate=inflation_rate,
        substeps=substeps,
    )
    usual = Settings(
        members=settings.members, scheme=(scheme and defaults.SCHEME) or "paper", substeps=substeps
    )
    entropy_only = [name for name, value in settings if value != getattr(usual, name)]
    refused = [name for name in entropy_only if name != "radius"]
    implying = refused if problems[0].model.grid else entropy_only
    implied = "entropy" if search.threshold is not None or implying else "likelihood"
    entropy = (search.select or implied) == "entropy"
    if refused and not entropy:
        raise InputError(f"{listing(refused)} is for `select: entropy` only; leave it out.")
    if entropy and problems[0].model.grid:
        raise InputError("On a grid, terms are chosen by likelihood. Leave out entropy's options.")
    if iterations is None:
        iterations = defaults.ITERATIONS if entropy else defaults.MOST_ITERATIONS
    effort = effort_of(
        members=members,
        radius=radius,
        substeps=substeps,
        seed=seed,
        iterations=iterations,
        threads=choose_threads(threads, [problems[0].model]),
        progress=progress,
    )
    if entropy:
        found = by_entropy(problems, search, settings, effort)
    else:
        found = by_likelihood(problems, search, effort)
    return replace(found, history=noted(found.history, *problems))


def _problems_to_discover(
    model: Any,
    observations: Any,
    reading: ReadingOptions,
    observe: Names,
    run_column: str | None,
    inputs: Inputs,
) -> list[Problem]:
    """If only one of the first two is given, it is the observations."""
    if model is not None and observations is not None:
        return problems_of(
            model, observations, reading, observe=observe, run_column=run_column, inputs=inputs
        )
    if isinstance(model, Model) or is_model_name(model):
        raise InputError("Discovery needs observations, beside the model.")
    if inputs is not None:
        raise InputError("Inputs need a model that declares them.")
    records = observations if model is None else model
    problems = problems_of_series(
        records, reading, observe=observe, run_column=run_column, least=1, most=_MAX_SERIES
    )
    guess = blank_guess(problems)
    return [problem.with_model(guess) for problem in problems]
