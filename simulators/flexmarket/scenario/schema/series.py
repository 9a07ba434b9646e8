"""The forms of a series, which gives a quantity for each slot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator
from pydantic_core import PydanticCustomError

from flexmarket.arrays import Floats
from flexmarket.readers.years import YEARS
from flexmarket.scenario.documents.validation import worded
from flexmarket.scenario.schema.base import Files, Names, Section, Whole
from flexmarket.scenario.schema.time import CENTURY_MINUTES


def _labels(where: dict[str, object]) -> dict[str, object]:
    for column, choice in where.items():
        labels = choice if isinstance(choice, list) else [choice]
        if not labels or any(isinstance(label, list | dict) for label in labels):
            raise worded(f".{column}: should be a text, a number, or a list of one or more of them")
        if len(set(map(str, labels))) < len(labels):
            raise worded(f".{column}: lists a value twice; take one out")
    return where


def _columns(value: object) -> object:
    names = value if isinstance(value, list) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise worded(": should be the name of a column, or a list of names")
    if len(set(names)) < len(names):
        raise worded(": lists a column twice; take one out")
    return value


Year = Annotated[Whole, Field(ge=YEARS[0], le=YEARS[-1])]
Where = Annotated[dict[str, object], AfterValidator(_labels)]
Columns = Annotated[str | list[str], BeforeValidator(_columns)]


class _Points(Section):
    interpolate: Literal["linear", "cubic"] | None = None
    """Joins the values by a line or a spline, instead of holding each over its interval."""
    scale: float = 1.0
    """Multiplies the values, once they are in the unit of the key that they stand for."""
    offset: float = 0.0
    """Is added to the values after `scale`."""


class _Rows(_Points):
    zone: str | None = None
    """The time zone of the rows' times."""
    unit: str | None = None
    """The unit of the values, with a factor if need be: "kWh", "10 MW"."""
    fill: Literal["linear", "previous", "zero"] | None = None
    """How to close gaps. Without it, a gap inside the run is an error."""
    year: Year | None = None
    """Takes the rows of this year, moved to the run's dates by whole weeks."""
    running_total: bool | None = None
    """Whether the values are a meter's running total of energy. Absent: as they show."""


class SeriesFile(_Rows):
    """A series in a column of a file."""

    file: Files
    """A path, a list of paths, or a name with `*`."""
    column: Columns
    """The column of values, or a list of columns to add up."""
    stamps: Literal["start", "end"] | None = None
    """Whether a row's time is the start or the end of its interval."""
    time: Names = []
    """The columns that give the time, such as ["date", "hour"]."""
    where: Where = {}
    """Which rows to take, such as {"area": "DK1"} or {"rate": ["day", "night"]}."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    hours_across: bool | None = None
    """Whether the file has a column for each hour of the day."""
    swapped_dates: bool | None = None
    """Whether a spreadsheet has swapped day and month."""


class SeriesValues(_Points):
    """Evenly spaced values from the run's start."""

    values: list[float] = Field(min_length=2)
    """The first of them begins at the run's start."""
    every_minutes: float | None = Field(default=None, ge=1 / 60)
    """The time from one value to the next. Absent: there is one value for each slot."""
    repeat: bool = False
    """Whether the values begin again after the last."""

    @model_validator(mode="after")
    def _fits_the_calendar(self) -> Self:
        if len(self.values) * (self.every_minutes or 0) > CENTURY_MINUTES:
            raise PydanticCustomError("span", "its values should span at most a century")
        return self


def _number_or_text(value: object) -> object:
    """All but finite numbers become text, which is then refused or filled like a file's cell."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number and abs(value) < 1e300 else str(value)  # type: ignore[arg-type]


class SeriesTimes(_Rows):
    """Values at their own times. A pandas Series with a time index is stored in this form."""

    times: list[str] = Field(min_length=1)
    """The time of each value."""
    ends: list[str] | None = None
    """The end of each value's interval. Without them, a value holds for the commonest step."""
    values: list[Annotated[float | str, BeforeValidator(_number_or_text)]]
    """One for each time."""
    stamps: Literal["start", "end"] = "start"
    """Whether a time is the start or the end of its interval."""


def _form(value: object) -> str | None:
    value = dict(value) if isinstance(value, Section) else value
    if isinstance(value, dict) and "times" in value:
        return "<times>"
    if isinstance(value, dict) and "values" in value:
        return "<values>"
    if isinstance(value, dict):
        return "<file>"
    return {list: "<list>", int: "<number>", float: "<number>"}.get(type(value))


_Series = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[list[float], Tag("<list>")]
    | Annotated[SeriesFile, Tag("<file>")]
    | Annotated[SeriesValues, Tag("<values>")]
    | Annotated[SeriesTimes, Tag("<times>")],
    Discriminator(
        _form,
        custom_error_type="series",
        custom_error_message="Input should be a number, a list of numbers or { file, column }",
    ),
]

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    import pandas as pd

    # An editor has to accept all that a table's constructor turns into one of the forms above.
    Series = _Series | Sequence[float] | Mapping[str, object] | Floats | pd.Series
else:
    Series = _Series
