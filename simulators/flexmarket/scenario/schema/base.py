"""What all tables of a scenario share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, TypeVar

import pandas as pd
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from flexmarket.scenario.documents.plain import given_keys, plain, with_times
from flexmarket.scenario.documents.validation import parse_strictly


class _TableType(type(BaseModel)):  # type: ignore[misc]
    """Makes a call such as `Time(...)` take pandas objects, and raise InputError."""

    def __call__(cls, **keys: object) -> BaseModel:
        content = with_times(plain(keys, cls.__name__), cls.__name__)
        return parse_strictly(cls, content, f"{cls.__name__}.")


if TYPE_CHECKING:
    _Table = BaseModel
else:

    class _Table(BaseModel, metaclass=_TableType):
        pass


class Section(_Table):
    """A table of the scenario. Its fields are the table's keys, and each has a docstring."""

    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    def __setattr__(self, name: str, value: object) -> None:
        """The new value is checked like those of a new table. None takes the key out."""
        checked = type(self)(**given_keys(self) | {name: value})
        others = {key: x for key, x in vars(self).items() if key != name}
        self.__setstate__(checked.__getstate__())
        vars(self).update(others)

    def __repr_args__(self) -> Iterator[tuple[str, object]]:
        """Only the keys that were given, and no long lists."""
        for name, value in given_keys(self).items():
            if isinstance(value, pd.DataFrame):
                value = _Abridged(f"<{len(value):,} rows>")
            elif isinstance(value, list) and len(value) > 6 and not isinstance(value[0], Section):
                value = _Abridged(f"<{len(value):,} values>")
            yield name, value


class _Abridged(str):
    __repr__ = str.__str__


def _whole(value: object) -> object:
    """People write a count as 2e6."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def listed(value: object) -> object:
    """One text stands for a list of one."""
    return [value] if isinstance(value, str) else value


Table = TypeVar("Table", bound=Section)
Whole = Annotated[int, BeforeValidator(_whole)]
Names = Annotated[list[str], BeforeValidator(listed)]
Files = Annotated[list[str], BeforeValidator(listed), Field(min_length=1)]


def by_kind(*tables: type[Table]) -> dict[str, type[Table]]:
    """Tables that stand in the same place, by the value of their key `kind`."""
    return {table.model_fields["kind"].default: table for table in tables}
