"""Planning what EVs draw in the slots in which they arrive and leave, under a site's limit.

`rows` is the state of `ElectricVehicle` for the real stays of some tasks.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexmarket.arrays import Column, Floats, Ints
from flexmarket.devices.storage.lattice import snap
from flexmarket.devices.tasks import Constraints


def widened(tasks: Constraints, rows: dict[str, Column], room_kw: Floats) -> Constraints | None:
    """The tasks with their part slots as slots of their own. None if the window has none.

    For the time that it is there, an EV draws no more than its meter has room for.
    """
    real = len(rows["first"])
    window = tasks.window

    def most_power(slot: Ints, time: Floats) -> Floats:
        """Per unit, and 0 for stays that are only expected."""
        slot = slot - window.start
        room = room_kw[np.arange(real), slot % room_kw.shape[1]] / rows["rating_kw"]
        is_inside = (slot >= 0) & (slot < window.slots)
        power = np.where(is_inside, np.clip(time, 0.0, 1.0) * np.minimum(room, 1.0), 0.0)
        return np.pad(power, (0, len(tasks) - real))

    departure = rows.get("departure", rows["end"])
    lead_time = np.minimum(rows["first"], departure) - rows["arrival"]
    most_lead = most_power(rows["first"] - 1, np.maximum(lead_time, rows["lead"]))
    most_tail = most_power(rows["end"], np.maximum(departure - rows["end"], rows["tail"]))
    has_lead = most_lead > 0
    has_tail = most_tail > 0
    if not has_lead.any() and not has_tail.any():
        return None

    gain = tasks.columns.get("charge_gain", 1.0)
    lead = gain * np.where(has_lead, np.pad(rows["lead"], (0, len(tasks) - real)), 0.0)
    tail = gain * np.where(has_tail, np.pad(rows["tail"], (0, len(tasks) - real)), 0.0)
    due = tasks["end_low"] + lead + tail
    columns = {
        "first_slot": np.where(has_lead, tasks["first_slot"] - 1, tasks["first_slot"]),
        "end_slot": np.where(has_tail, tasks["end_slot"] + 1, tasks["end_slot"]),
        "first_share": np.where(has_lead, most_lead, 1.0),
        "last_share": np.where(has_tail, most_tail, 1.0),
        "end_low": due,
        "end_high": due,
        "high": np.maximum(tasks["high"] + lead, due),
        "discomfort": np.zeros(1),
    }
    return replace(tasks, columns={**tasks.columns, **columns})


def with_planned_parts(
    tasks: Constraints, rows: dict[str, Column], power_kw: Floats
) -> dict[str, Floats]:
    """The columns of the state that change if the widened tasks draw this in their part slots."""
    power = power_kw / rows["rating_kw"][:, None]
    each = np.arange(len(tasks))
    slots = tasks.window.slots
    in_first = np.minimum(power[each, tasks["first_slot"] % slots], tasks["first_share"])
    in_last = np.minimum(power[each, (tasks["end_slot"] - 1) % slots], tasks["last_share"])
    lead = np.where(tasks["first_share"] < 1, in_first, rows["lead"])
    tail = np.where(tasks["last_share"] < 1, in_last, rows["tail"])
    gain = rows.get("charge_gain", 1.0)
    more_before = gain * (lead - rows["lead"])
    more_after = gain * (tail - rows["tail"])
    changed = {"lead": lead, "tail": tail, "need": snap(rows["need"] - more_before - more_after)}
    if "target" in rows:
        changed["target"] = rows["target"] - more_after
        changed["depth"] = rows["depth"] - more_after
        changed["headroom"] = rows["headroom"] + more_after
    return changed
