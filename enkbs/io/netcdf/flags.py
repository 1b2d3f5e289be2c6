"""CF's quality flags, which a variable names in its `ancillary_variables`."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Flags
from enkbs.errors import listing, warn

# CF leaves the words of `flag_meanings` to each file. These cover the usual schemes of quality
# control, such as QARTOD and OceanSITES.
_BAD = re.compile(
    r"\b(bad|fail\w*|invalid|missing|erroneous|error|reject\w*|corrupt\w*|unusable|malfunction\w*"
    r"|non ?functional|(out of|outside)( \w+)? range|no data|not (good|ok|valid|usable))\b"
)
_GOOD = re.compile(
    r"\b(good|pass\w*|ok|valid|nominal|normal|best|accept\w*|unknown|unchecked"
    r"|no (qc|quality control|flags?)|not (evaluated|checked|applied))\b"
)
_NOT_BAD = re.compile(r"\b(no|not) (bad|fail|missing|error)")


def flag_names(variable: xr.Variable) -> list[str]:
    return str(variable.attrs.get("ancillary_variables", "")).split()


def without_bad_values(
    name: str, variable: xr.Variable, dataset: xr.Dataset, flags: Collection[str], source: str
) -> xr.Variable:
    """The variable with NaN where a flag says bad. Any other flag that is not good is named."""
    present = variable.notnull().values
    bad = np.zeros(variable.shape, bool)
    for flag_name in flags:
        flag = dataset.variables.get(flag_name)
        if flag is None or "flag_meanings" not in flag.attrs:
            continue  # it is another kind of ancillary variable, such as a standard error
        try:
            conditions = _conditions(flag.squeeze().set_dims(variable.sizes))
        except (ValueError, TypeError):
            warn(f"{source}: the flags in {flag_name} cannot be read, so all of {name} is used.")
            continue
        dropped, doubtful = {}, {}
        for meaning, holds in conditions:
            words = re.sub(r"[\W_]+", " ", meaning.casefold())
            if _NOT_BAD.search(words) or not (holds := holds & present & ~bad).any():
                continue
            if _BAD.search(words):
                dropped[meaning] = holds
                bad |= holds
            elif not _GOOD.search(words):
                doubtful[meaning] = holds
        doubtful = {key: holds & ~bad for key, holds in doubtful.items() if (holds & ~bad).any()}
        for found, outcome in ((dropped, "read as missing"), (doubtful, "used like the rest")):
            if found:
                count = np.any(list(found.values()), axis=0).sum()
                warn(
                    f"{source}: {flag_name} flags {count:,} value(s) of {name} as "
                    f"{listing(found)}. They are {outcome}."
                )
    return variable.copy(data=np.where(bad, np.nan, variable.values)) if bad.any() else variable


def _conditions(flag: xr.Variable) -> list[tuple[str, Flags]]:
    """Each meaning with where it holds: its bits are set, or under its mask they have its value."""
    meanings = " ".join(np.ravel(flag.attrs["flag_meanings"])).split()
    masks, values = (_codes(flag.attrs.get(key, ())) for key in ("flag_masks", "flag_values"))
    if {len(masks), len(values)} - {0} != {len(meanings)}:
        raise ValueError("The flag does not have one code for each meaning.")
    stored = flag.values.ravel()
    numbers = stored if stored.dtype.kind in "fiub" else pd.to_numeric(stored.astype(str), "coerce")
    is_given = ~np.isnan(numbers).reshape(flag.shape)
    codes = np.nan_to_num(numbers).astype(np.int64).reshape(flag.shape)
    conditions = []
    for i, meaning in enumerate(meanings):
        bits = codes & masks[i] if masks else codes
        conditions.append((meaning, is_given & (bits == values[i] if values else bits != 0)))
    return conditions


def _codes(attribute: object) -> list[int]:
    """Many files write the list as text, such as "1, 2, 4"."""
    if isinstance(attribute, str):
        return [int(code) for code in re.findall(r"-?\d+", attribute)]
    return np.ravel(np.asarray(attribute)).astype(np.int64).tolist()
