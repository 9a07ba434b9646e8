"""Tables with a row per device, and their form on a socket."""

from __future__ import annotations

import base64
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from flexmarket.arrays import Columns, Ints


def device_table(values: Columns, parts: Sequence[tuple[Ints, Columns]]) -> pa.Table:
    """`parts` has, for each bus, the numbers of the devices there and their columns."""
    count = len(values["bus"])
    if len(parts) == 1:
        _, found = parts[0]
        return pa.table(values | found)
    columns: Columns = {}
    for devices, found in parts:
        for name, cells in found.items():
            # A figure that only some parts report, such as a battery's cycles, is 0 in the others.
            if name not in columns:
                columns[name] = np.zeros(count, cells.dtype)
            columns[name][devices] = cells
    return pa.table(values | columns)


def pack(table: pa.Table) -> str:
    """The table as text, so that it crosses a socket."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return base64.b64encode(sink.getvalue()).decode()


def unpack(table: pa.Table | str) -> pa.Table:
    """The table, whether it came packed or not."""
    if isinstance(table, str):
        return pa.ipc.open_stream(base64.b64decode(table)).read_all()
    return table
