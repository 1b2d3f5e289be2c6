"""For series without a model, choose the test that suits the record.

Stochastic equations allow for measurement error, gaps, uneven steps and quadratic links, but not
for delays or shared noise. A regression on the past rows allows for just the opposite. It is cheap,
so it comes first, and may show that the equations need not be tried.
"""

from collections.abc import Sequence

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.options import option
from enkbs.errors import InputError
from enkbs.fitting.search import Effort
from enkbs.graph import blank
from enkbs.graph.adequacy import LAGS
from enkbs.graph.by_equations import UnsuitableError, by_equations
from enkbs.graph.by_regression import Regressions, known_columns
from enkbs.graph.cycles import Cycles
from enkbs.graph.even_rows import EvenRows
from enkbs.graph.links import REGRESSION, Links
from enkbs.graph.regression import lack_of_rows
from enkbs.models.model import Model

MAX_SERIES = 100
# The equations take minutes beyond the first, and are then tried only if there is no other test.
_FEW_SERIES, _MAX_FOR_EQUATIONS = 10, 15


def without_a_model(
    problems: Sequence[Problem], logged: Sequence[str], cycles: Cycles, level: float, effort: Effort
) -> tuple[Links, Model]:
    """Return the links, and their model for the record as it was before any series was `logged`."""
    units = blank.units_of(problems)
    links, equations = _by_suitable_test(problems, units, cycles, level, effort)
    if not logged:
        return links, links.model
    return links, blank.in_own_units(equations, units, links.model.time_unit, logged)


def _by_suitable_test(
    problems: Sequence[Problem], units: blank.Units, cycles: Cycles, level: float, effort: Effort
) -> tuple[Links, blank.Equations]:
    """Return the links, and the equations of their model in standard units."""
    standard = blank.standardised(problems, units)
    cycles = cycles._replace(periods=tuple(period / units.step for period in cycles.periods))
    table = EvenRows(standard)
    known = known_columns(standard, table, cycles)
    time_unit = problems[0].model.time_unit

    if lack := lack_of_rows(table, known.shape[1]):
        return _by_equations_alone(standard, units, cycles, level, effort, lack)
    regressions = Regressions(table, known, units)
    if not (reason := _against_equations(regressions, level)):
        try:
            return by_equations(standard, units, cycles, level, effort, table)
        except UnsuitableError as error:
            reason = f"the equations do not describe the record: {error}"
    equations = regressions.stable_equations(level)
    links = Links(
        blank.in_own_units(equations, units, time_unit),
        regressions.p_values,
        regressions.doubt(),
        REGRESSION,
        reason,
        regressions.lags_and_signs,
        regressions.same_step(level),
    )
    return links, equations


def _against_equations(regressions: Regressions, level: float) -> str:
    """Return what the regression shows that no equations could describe, if anything."""
    if len(regressions.names) > _FEW_SERIES:
        return f"the equations would take too long for more than {_FEW_SERIES} series"
    for (cause, effect), (lag, _) in regressions.lags_and_signs.items():
        rows = round(lag / regressions.units.step)
        if rows > LAGS and regressions.p_values[cause, effect] <= level:
            return f"{effect} follows {cause} by {rows} rows, and the equations have no delays"
    if regressions.shifted:
        return f"the level of {regressions.shifted[0]} differs from record to record"
    if name := regressions.spikiest():
        return f"{name} has spikes that the equations' Gaussian noise cannot describe"
    return ""


def _by_equations_alone(
    standard: Sequence[Problem],
    units: blank.Units,
    cycles: Cycles,
    level: float,
    effort: Effort,
    lack: str,
) -> tuple[Links, blank.Equations]:
    remedy = (
        "Average the record over longer and even steps, or leave out some series with "
        f"{option('observe')}."
    )
    if (size := len(units.centres)) > _MAX_FOR_EQUATIONS:
        raise InputError(
            f"A regression cannot test this record, since {lack}. The equations, which could, take "
            f"up to {_MAX_FOR_EQUATIONS} series and not {size}. {remedy}"
        )
    try:
        links, equations = by_equations(standard, units, cycles, level, effort, None)
    except UnsuitableError as error:
        raise InputError(
            f"Neither test can be made on this record. For the equations, {error}. For a "
            f"regression, {lack}. {remedy}"
        ) from None
    doubt = links.doubt and (
        f"Neither test describes the record, so the graph cannot be trusted. For the equations, "
        f"{links.doubt}. For a regression, {lack}. {remedy}"
    )
    return links._replace(doubt=doubt), equations
