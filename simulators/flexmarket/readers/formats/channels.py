"""The readings of a meter's file format as a sheet, with a row for each interval of one channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from flexmarket.arrays import Ints
from flexmarket.errors import InputError
from flexmarket.readers.formats.sheets import Sheet
from flexmarket.readers.limits import check_shape
from flexmarket.readers.names import matches, quoted

_THE_ONLY_CHANNEL = "value"


@dataclass(frozen=True)
class Block:
    """Some readings of one channel of one meter."""

    meter: str
    channel: str
    unit: str
    starts_s: Ints
    """Seconds since 1970, on the format's clock."""
    lengths_s: Ints
    values: Sequence[str]
    lines: Ints


def sheet_of(blocks: Sequence[Block], path: Path, wanted: Sequence[str], zone: str) -> Sheet:
    """The channel that the first wanted name means, with `start`, `end` and perhaps `meter`."""
    if not blocks:
        raise InputError(f"{path.name}: there are no readings of electricity; download it again")
    channel, name = _chosen_channel(blocks, path, wanted)
    blocks = [block for block in blocks if block.channel == channel]
    counts = [len(block.values) for block in blocks]
    check_shape(path, sum(counts), 5)
    owners = np.repeat(np.arange(len(blocks)), counts)
    starts_s = np.concatenate([block.starts_s for block in blocks])
    ends_s = starts_s + np.concatenate([block.lengths_s for block in blocks])
    columns = {
        "meter": pa.array([block.meter for block in blocks]).take(owners),
        "start": pa.array(starts_s, pa.timestamp("s")).cast(pa.string()),
        "end": pa.array(ends_s, pa.timestamp("s")).cast(pa.string()),
    }
    if len({block.meter for block in blocks}) == 1 and "meter" not in wanted:
        del columns["meter"]
    units = [block.unit for block in blocks]
    if len({unit.casefold() for unit in units}) == 1 and units[0]:
        name = f"{name} ({units[0]})"
    else:
        columns["unit"] = pa.array(units).take(owners)
    columns[name] = pa.array([value for block in blocks for value in block.values], pa.string())
    return Sheet(
        header=list(columns),
        cells=list(columns.values()),
        lines=np.concatenate([block.lines for block in blocks]),
        separator=",",
        head=[[f"Time zone: {zone}"]],
        is_all_data=True,
        format_zone=zone,
    )


def _chosen_channel(blocks: Sequence[Block], path: Path, wanted: Sequence[str]) -> tuple[str, str]:
    """The channel, and the name under which the user will look for it."""
    channels = list(dict.fromkeys(block.channel for block in blocks))
    if wanted and (found := matches(wanted[0], channels)):
        return found[0], found[0]
    if len(channels) == 1 and not wanted:
        return channels[0], channels[0]
    if len(channels) == 1 and matches(wanted[0], [_THE_ONLY_CHANNEL]):
        return channels[0], _THE_ONLY_CHANNEL
    problem = f"there is no channel '{wanted[0]}'" if wanted else "there are several channels"
    raise InputError(f"{path.name}: {problem}; set column to one of {quoted(channels[:20])}")
