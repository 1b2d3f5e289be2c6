"""What the scores say, in words."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import xarray as xr

from enkbs.errors import listing
from enkbs.verification.comparison import BAND, MODEL

_LEVEL = 0.05  # of each test
_HONEST = 0.91, 0.985  # coverages between which a band serves, however surely it is not 95%
_CLOSE = 0.1  # a share of a rival's RMSE
_MOST_COLUMNS = 6
_LOSES, _NARROW = "loses to", "are too narrow"


def in_words(scores: xr.Dataset) -> str:
    lines = [scores.attrs["design"]]
    names = scores["column"].values.tolist()
    for name in names[:_MOST_COLUMNS]:
        lines += [f"{name}:", *(f"  {line}" for line in _of_column(scores, name))]
    if len(names) > _MOST_COLUMNS:
        lines.append(f"The table has {len(names) - _MOST_COLUMNS} more column(s).")
    return "\n".join([*lines, *filter(None, [scores.attrs.get("caution")])])


def weaknesses(scores: xr.Dataset) -> list[str]:
    """Return the sentences which say that the model loses to a rival, or is too sure."""
    return [
        f"In {name}: {line}"
        for name in scores["column"].values.tolist()
        for line in _of_column(scores, name)
        if _LOSES in line or _NARROW in line
    ]


def _of_column(scores: xr.Dataset, name: str) -> list[str]:
    own = scores.sel(column=name)
    own = own.isel(lead=own["count"].values[:, 0] > 0)
    rivals = [rival for rival in own["method"].values.tolist() if rival != MODEL]
    return [*(_against(own, rival) for rival in rivals), _bands(own)]


def _against(scores: xr.Dataset, rival: str) -> str:
    other, model = (scores.sel({"method": name}) for name in (rival, MODEL))
    p, is_lower = other["advantage_p"].values, (model["rmse"] < other["rmse"]).values
    is_close = np.isclose(model["rmse"].values, other["rmse"].values, _CLOSE, 0)
    verdicts = np.select(
        [np.isnan(p), (p < _LEVEL) & is_lower, p < _LEVEL, is_close, is_lower],
        [
            f"has too few values to be compared with {rival}",
            f"beats {rival}",
            f"{_LOSES} {rival}",
            f"cannot be told from {rival}",
            f"is ahead of {rival}, perhaps by chance,",
        ],
        f"is behind {rival}, perhaps by chance,",
    )
    sizes = (
        ""
        if len(p) > 1
        else f" (RMSE {model['rmse'].item():.3g} against {other['rmse'].item():.3g})"
    )
    return f"The model {_by_lead(verdicts.tolist(), scores).rstrip(',')}{sizes}."


def _bands(scores: xr.Dataset) -> str:
    model = scores.sel({"method": MODEL})
    coverage, p = model["coverage"].values, model["coverage_p"].values
    is_off = (coverage < _HONEST[0]) | (coverage > _HONEST[1])
    is_narrow = coverage < BAND
    verdicts = np.select(
        [np.isnan(p), ~is_off, (p >= _LEVEL) & is_narrow, p >= _LEVEL, is_narrow],
        [
            "have too few values to be judged",
            "are honest",
            "look too narrow, perhaps by chance,",
            "look too wide, perhaps by chance,",
            _NARROW,
        ],
        "are too wide",
    )
    held = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (coverage.min(), coverage.max())))
    verdict = _by_lead(verdicts.tolist(), scores).rstrip(",")
    return f"Its 95% bands {verdict}; they hold {held} of the values."


def _by_lead(verdicts: Sequence[str], scores: xr.Dataset) -> str:
    """Join the leads in a row that have the same verdict."""
    leads = scores["lead"].values.tolist()
    if leads == [0]:
        return verdicts[0]
    parts: list[str] = []
    for verdict, group in groupby(zip(verdicts, leads, strict=True), lambda pair: pair[0]):
        first, *rest = (lead for _, lead in group)
        where = f"at leads {first:g} to {rest[-1]:g}" if rest else f"at a lead of {first:g}"
        parts.append(
            f"{verdict} {f'up to a lead of {rest[-1]:g}' if rest and not parts else where}"
        )
    return parts[0] if len(parts) == 1 else f"{listing(parts[:-1])}, and {parts[-1]}"
