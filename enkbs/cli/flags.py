"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ModelName = Annotated[
    str,
    Argument(metavar="MODEL", help="A model file, my_model.py:name, or a built-in such as dyad."),
]
Source = Annotated[
    Path, Argument(metavar="OBS", help="Observations: a text table, a workbook or NetCDF.")
]
Sources = Annotated[list[Path], Argument(metavar="OBS...", help="Records of one system.")]
ModelOut = Annotated[
    Path,
    Option("--output", "-o", help="The model, as .yaml; or the result, as .nc or .csv, and both."),
]
RunColumn = Annotated[
    str | None, Option(help="The column that tells several runs in one file apart.")
]
Out = Annotated[Path, Option("--output", "-o", help="The result, as .nc or .csv.")]
Plot = Annotated[Path | None, Option(help="Draw the result, as .png, .pdf or .svg.")]
Inputs = Annotated[
    list[Path] | None,
    Option(help="A file of inputs or events, with its own times. May be repeated."),
]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Thin = Annotated[int, Option(help="Write every n-th time only.")]
Observe = Annotated[
    list[str] | None, Option(help="a,b: observe only these; other columns are a truth.")
]
Members = Annotated[int | None, Option(help="The size of the ensemble; chosen for the model.")]
Method = Annotated[
    str, Option(help="enkbs, or exact for a linear or conditionally Gaussian model.")
]
Check = Annotated[bool, Option(help="Warn if particles would give another answer.")]
Scheme = Annotated[str, Option(help="robust; or paper or deterministic, for a fine exact path.")]
Radius = Annotated[
    str | None,
    Option(
        metavar="R",
        help="Localize; covariances end at 2R. By axis: 5,40. By field: u=5,v=40. None: inf.",
    ),
]
Inflation = Annotated[float, Option(help="A factor on the variance at every update.")]
Rate = Annotated[float, Option(help="Inflation of the variance per unit time.")]
Substeps = Annotated[int | None, Option(help="Steps between two rows; robust chooses its own.")]
Forecast = Annotated[
    str | None, Option(metavar="DURATION", help="Run on this long after the record.")
]
Every = Annotated[str | None, Option(metavar="DURATION", help="Also give results at this spacing.")]
Threads = Annotated[
    int | None, Option(help="Cores to use; by default all, or one for a Python model.")
]
Column = Annotated[
    list[str] | None, Option(metavar="NAME=COLUMN", help="Which column is which. May be repeated.")
]
Where = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="One station or grid point. May be repeated."),
]
DropLand = Annotated[
    bool | None,
    Option("--drop-land", help="Leave out the values at sites on land, and count them."),
]
Variable = Annotated[str | None, Option(help="What a table with months or dates across holds.")]
Header = Annotated[str | None, Option(help="a,b,c: the columns of a table without a header.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
TimeColumn = Annotated[str | None, Option(help="The column that holds the time.")]
TimeIn = Annotated[str | None, Option(help="What the time is in: a unit, unix, or model.")]
TimeZone = Annotated[str | None, Option(help="Of times that have none: UTC+2, Europe/Paris.")]
DateOrder = Annotated[str | None, Option(help="dmy or mdy, for dates like 01/02/2024.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , for numbers like 1,234.")]
Missing = Annotated[list[str] | None, Option(help="A value that means missing. May be repeated.")]
