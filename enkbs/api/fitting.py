"""Fit a model's unknown parameters."""

from dataclasses import replace
from typing import Unpack

from enkbs import defaults
from enkbs.api.arguments import Inputs, Names, Progress, Radius, Records, require_known_keywords
from enkbs.api.effort import effort_of
from enkbs.api.problems import noted, problems_of
from enkbs.api.threads import choose_threads
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions
from enkbs.fitting.fitted import Fitted, fit_model
from enkbs.io.model_files import ModelLike
from enkbs.noise.streams import Stream


@public
def fit(
    model: ModelLike,
    observations: Records,
    *,
    observe: Names = None,
    inputs: Inputs = None,
    run_column: str | None = None,
    iterations: int = defaults.MOST_ITERATIONS,
    method: str = defaults.METHOD,
    check: bool = True,
    members: int | None = None,
    radius: Radius = None,
    seed: int | Stream = defaults.SEED,
    substeps: int | None = None,
    threads: int | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Fitted:
    """Estimate a model's unknown parameters by maximum likelihood, with error bars.

    A parameter is unknown if it is written as `{"guess": 1, "min": 0}`. If any also has a
    `prior`, the fit gives the mode of the posterior.

    Parameters
    ----------
    observations
        A record as for `smooth`, or a list of records of one system.
    run_column
        The column that tells several records in one table apart.
    iterations
        The most that the search may take.
    method
        "enkbs", or "particles" for a model of a few variables that is far from Gaussian.
    members
        The size of the ensemble. Unless it is localized, it has at least four times the variables.
    model, observe, check, radius, seed, substeps, threads, progress, **reading
        As for `smooth`.

    Returns
    -------
    Fitted
        With `.model`, `.table`, `.log_likelihood`, `.aic`, `.converged` and `.history`.

    Raises
    ------
    InputError
        If nothing is unknown, or the model, a record or an option cannot be used.
    DivergenceError
        If the filter cannot be run anywhere near the guess.

    Examples
    --------
    >>> path = enkbs.simulate("dyad", duration=50, dt=0.02, substeps=20, seed=1)
    >>> unsure = enkbs.dyad(c={"guess": 1, "min": 0})
    >>> fitted = enkbs.fit(unsure, path, observe=["u"])
    >>> fitted.converged, list(fitted.table.loc["c"].index)
    (True, ['estimate', 'std_error', 'lower', 'upper'])
    """
    require_known_keywords(fit, reading)
    problems = problems_of(
        model, observations, reading, observe=observe, run_column=run_column, inputs=inputs
    )
    effort = effort_of(
        members=members,
        radius=radius,
        substeps=substeps,
        seed=seed,
        iterations=iterations,
        threads=choose_threads(threads, [problems[0].model]),
        progress=progress,
    )
    fitted = fit_model(problems, effort, method, check)
    return replace(fitted, history=noted(fitted.history, *problems))
