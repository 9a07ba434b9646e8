"""A fleet's devices and schedules as Arrow tables, and their form on a socket."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from flexmarket.arrays import Ints
from flexmarket.coordination.agent import Agent, Commitment
from flexmarket.devices.group import Bills
from flexmarket.devices.moves import own_signals


@dataclass(frozen=True)
class Member:
    """The part of a fleet at one bus."""

    bus: int
    devices: Ints
    agent: Agent

    @property
    def commitment(self) -> Commitment:
        assert self.agent.commitment is not None
        return self.agent.commitment


def device_table(values: dict[str, Any], members: Sequence[Member]) -> pa.Table:
    def gather(parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        whole = np.empty(len(values["bus"]))
        for member, part in zip(members, parts, strict=True):
            whole[member.devices] = part
        return whole

    groups = [member.agent.group for member in members]
    columns = {"device": np.arange(len(values["bus"])), **values}
    columns["unmet_kwh"] = gather([group.per_device(group.tasks.unmet_kwh) for group in groups])
    for field in fields(Bills):
        columns[field.name] = gather([getattr(m.commitment.bills, field.name) for m in members])
    return pa.table(columns)


def schedule_tables(members: Sequence[Member]) -> Iterator[pa.Table]:
    """Piece by piece, and without zeros."""
    for member in members:
        for devices, power_kw in member.agent.group.schedules_kw(member.commitment.plan):
            row, slot = np.nonzero(power_kw)
            device = member.devices[devices[row]]
            yield pa.table({"device": device, "slot": slot, "power_kw": power_kw[row, slot]})


def signal_tables(members: Sequence[Member]) -> Iterator[pa.Table]:
    """Each device's own prices, for the slots in which it is flexible."""
    for member in members:
        group, commitment = member.agent.group, member.commitment
        assert commitment.signal_prices is not None
        slots = np.arange(group.slots)
        for rows in group.chunks():
            chain = group.tasks.chain.take(rows)
            price = own_signals(commitment.plan(rows), commitment.signal_prices.energy)
            inside = (chain.first_slot[:, None] <= slots) & (slots < chain.end_slot[:, None])
            row, slot = np.nonzero(inside)
            device = member.devices[group.owner[rows][row]]
            yield pa.table({"device": device, "slot": slot, "price": price[row, slot]})


def pack(table: pa.Table) -> str:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return base64.b64encode(sink.getvalue()).decode()


def unpack(table: pa.Table | str) -> pa.Table:
    if isinstance(table, str):
        return pa.ipc.open_stream(base64.b64decode(table)).read_all()
    return table
