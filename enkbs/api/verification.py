"""Score a model on values that it was not given."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Unpack

from enkbs import defaults
from enkbs.api.arguments import (
    Duration,
    Inputs,
    Names,
    Progress,
    Radius,
    Records,
    require_known_keywords,
)
from enkbs.api.effort import effort_of
from enkbs.api.threads import choose_threads
from enkbs.api.trial import Trial, named_models, run_trial
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions
from enkbs.io.model_files import ModelLike
from enkbs.io.sources import Observations
from enkbs.noise.streams import Stream
from enkbs.verification.verified import Verified


@public
def verify(
    model: ModelLike,
    observations: Records,
    *,
    lead: Duration | Sequence[float | str] = None,
    from_: float | str | date | None = None,
    withhold: int | Observations | None = None,
    against: ModelLike | Sequence[ModelLike] | Mapping[str, ModelLike] = (),
    observe: Names = None,
    inputs: Inputs = None,
    run_column: str | None = None,
    members: int | None = None,
    radius: Radius = None,
    seed: int | Stream = defaults.SEED,
    substeps: int | None = None,
    threads: int | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Verified:
    """Score a model on values that it has not seen, beside simple rivals.

    Parameters
    ----------
    lead
        How far ahead to forecast each observed column from every time, in model time or as text
        such as "3 months". It may be a list. By default it is the record's usual interval.
    from_
        Score only the forecasts that are issued from this time or date on. Any unknown parameters
        are first fitted to the record before it.
    withhold
        Score the smoother instead. With a number n, each n-th of the sites is left out in turn, or
        without a grid each n-th of the record. A further record is scored as it is.
    against
        Further models to score on the same values: one, a list, or a mapping by name.
    run_column
        The column that tells several runs in one table apart. Their scores are pooled.
    model, observations, observe, inputs, members, radius, seed, substeps, threads, progress
        As for `smooth`.
    **reading
        The options of `read_observations`.

    Returns
    -------
    Verified
        With `.table`, `.model` and `.history`. It prints as a summary in words.

    Raises
    ------
    InputError, DivergenceError
        As `smooth` does.

    Examples
    --------
    >>> path = enkbs.simulate("linear", duration=100, dt=0.5, substeps=50)
    >>> enkbs.verify("linear", path, lead=[0.5, 2]).table["method"].unique().tolist()
    ['model', 'persistence', 'climatology']
    """
    require_known_keywords(verify, reading)
    models = named_models(model, against)
    effort = effort_of(
        members=members,
        radius=radius,
        substeps=substeps,
        seed=seed,
        iterations=defaults.MOST_ITERATIONS,
        threads=choose_threads(threads, models.values()),
        progress=progress,
    )
    trial = Trial(observations, reading, inputs, run_column, observe, members, radius, effort)
    return run_trial(trial, models, lead, from_, withhold)
