"""The base of every kind of device that the storage model describes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.devices.kind import BEYOND_ANY_LIMIT, DeviceKind
from flexmarket.devices.program import Program
from flexmarket.devices.storage.best_response import best_power, relaxed
from flexmarket.devices.storage.constraints import PartSlots, add_storage
from flexmarket.devices.storage.directions import NEARLY_FREE, choose_directions
from flexmarket.devices.storage.lattice import distinct_rows
from flexmarket.devices.storage.model import StorageModel
from flexmarket.devices.storage.physics import SOLVER_NOISE, baseline_power, follow
from flexmarket.devices.tasks import Classes, Constraints, PowerRange, Trajectory, Window
from flexmarket.protocol.quantities import KW_PER_MW, Prices

# A shortfall of less than this, in slots at full power, is rounding.
NEGLIGIBLE = 1e-7
_LOSSLESS = {"rating_kw", "first_slot", "end_slot", "initial", "high", "end_low", "end_high"}
_LOSSLESS |= {"discharge_limit", "discomfort"}
_MODEL_FIELDS = frozenset(StorageModel._fields)
_ANY_DIRECTION = np.zeros((0, 0), np.int8)


class StorageKind(DeviceKind):
    """A subclass gives `tasks` whose columns and series are fields of `StorageModel`.

    They also have `rating_kw`. The state that `simulate` gives is called `initial`, like the column
    from which the next window starts.
    """

    takes_export_discount = True

    @staticmethod
    def model(tasks: Constraints, prices: Prices | None = None) -> StorageModel:
        """The tasks as the kernels take them. Rows without slots of their own have the window's."""
        window = tasks.window
        given = {**tasks.series, **tasks.columns}
        fields = {name: given[name] for name in given.keys() & _MODEL_FIELDS}
        if "first_slot" not in fields:
            # Devices that do not look ahead never reach their last slot.
            end = window.start + window.slots + 1 if window.end is None else window.end
            fields["first_slot"] = np.zeros(len(tasks), np.int64)
            fields["end_slot"] = np.array([end - window.start])
        if prices is not None and prices.export_discount is not None:
            fields["export_discount"] = prices.export_discount
        return StorageModel(**fields)

    @staticmethod
    def is_lossless(tasks: Constraints) -> bool:
        """Whether only power moves the state, one for one, and equally fast in either way.

        A kind leaves out the columns that would say otherwise, unless some row needs them.
        """
        return tasks.columns.keys() <= _LOSSLESS and not tasks.series

    @classmethod
    def best_response(cls, tasks: Constraints, prices: Prices) -> Floats:
        direction = tasks.columns.get("direction", _ANY_DIRECTION)
        power = best_power(cls.model(tasks, prices), prices.price, prices.reserve_price, direction)
        return power * tasks["rating_kw"][:, None]

    @classmethod
    def baseline(cls, tasks: Constraints, name: str) -> Floats:
        power = baseline_power(cls.model(tasks), tasks.window.slots, evenly=name == "flat")
        return power * tasks["rating_kw"][:, None]

    @classmethod
    def simulate(
        cls, tasks: Constraints, planned_kw: Floats, reserve_call: float = 0.0
    ) -> Trajectory:
        power_kw, reserve_kw, states, costs = follow(
            cls.model(tasks),
            tasks["rating_kw"],
            np.ascontiguousarray(planned_kw),
            float(reserve_call),
            tasks.window.is_imposed,
        )
        costs *= tasks.window.slot_hours / KW_PER_MW
        return Trajectory(power_kw, {"initial": states}, reserve_kw, costs)

    @property
    def can_feed_in(self) -> bool:
        tasks = self.copy().tasks(Window(0, 1, self.data.timeline.slot_hours, 1))
        return bool(np.any(tasks.columns.get("discharge_limit", 0)))

    @classmethod
    def add_constraints(cls, program: Program, tasks: Constraints) -> None:
        window = tasks.window
        shares = None
        if "first_share" in tasks.columns:
            shares = PartSlots(tasks["first_share"], tasks["last_share"])
        add_storage(
            program, cls.model(tasks), tasks["rating_kw"], window.slots, window.slot_hours, shares
        )

    @classmethod
    def nearest_kw(cls, tasks: Constraints, wanted_kw: Floats | float) -> Floats:
        """What a row has left to charge must fit into slots at its minimum power or more."""
        power_kw = super().nearest_kw(tasks, wanted_kw)
        if "min_power" not in tasks.columns:
            return power_kw
        least = tasks["min_power"]
        need = tasks["end_low"] / tasks["charge_gain"]
        left = need - power_kw / tasks["rating_kw"]
        lower = need - np.ceil(left - NEGLIGIBLE) * least
        higher = need - np.floor(left)
        is_stuck = (power_kw > 0) & (lower < need - left - NEGLIGIBLE)
        other = np.where(lower >= least, lower, np.minimum(higher, 1.0))
        return np.where(is_stuck, other * tasks["rating_kw"], power_kw)

    @classmethod
    def power_range(cls, tasks: Constraints) -> PowerRange:
        """Rows with the least laxity rise first: the slots that they could still spend idle.

        Batteries have no such need. Those that are furthest from full rise first, and those that
        are furthest from empty fall first, which keeps the fleet's range wide for longest.
        """
        model = cls.model(tasks)
        # Adding this gives every row a value, also where a column has one for all.
        zero = np.zeros(len(tasks))

        def extreme_kw(state: float) -> Floats:
            if not tasks.series:
                return cls.nearest_kw(tasks, state)
            # Weather and draws move the state too, so the whole window's bounds count.
            aim = replace(tasks, columns={**tasks.columns, "setpoint": np.full(1, state)})
            return cls.nearest_kw(tasks, cls.baseline(aim, "flat")[:, 0])

        rise = zero + model.end_slot + (model.initial - model.end_low) / model.charge_gain
        fall = -rise
        if model.discharge_limit.any() and not cls.has_deadline:
            rise = zero + (model.initial - model.high) / model.charge_gain
            fall = zero + (model.low - model.initial) / model.discharge_drain
        return PowerRange(
            least_kw=extreme_kw(-BEYOND_ANY_LIMIT),
            most_kw=extreme_kw(BEYOND_ANY_LIMIT),
            step_kw=zero + tasks["rating_kw"],
            rise_order=rise,
            fall_order=fall,
        )

    @classmethod
    def needs_kwh(cls, tasks: Constraints) -> Floats:
        model = cls.model(tasks)
        slots = (model.end_low - model.initial) / model.charge_gain
        return slots * tasks["rating_kw"] * tasks.window.slot_hours

    @classmethod
    def classes(cls, tasks: Constraints) -> Classes | None:
        """Rows that differ only in their size are one class."""
        if "direction" in tasks.columns:
            return None
        shape = [x for name, x in tasks.columns.items() if name != "rating_kw" and len(x) > 1]
        if not shape:
            shape = [np.zeros(len(tasks))]
        own_class, examples = distinct_rows(*shape)
        if len(examples) > len(tasks) / 2:
            return None
        weights = np.broadcast_to(tasks["rating_kw"], len(tasks))[:, None].copy()
        classes = tasks.take(examples)
        return Classes(cls.per_kw(classes, **classes.columns), own_class[:, None], weights)

    @staticmethod
    def per_kw(like: Constraints, **columns: Floats) -> Constraints:
        """Classes with these columns and a rating of 1 kW, in the window of other tasks."""
        count = max(map(len, columns.values())) if len(like) else 0
        return Constraints(
            like.window, np.arange(count), columns | {"rating_kw": np.ones(1)}, like.series
        )

    @classmethod
    def mix(cls, tasks: Constraints, schedules_kw: Iterable[Floats], weights: Floats) -> Floats:
        """With losses, states are mixed and not powers, so no slot both charges and discharges."""
        if "discharge_drain" not in tasks.columns:
            return super().mix(tasks, schedules_kw, weights)
        gain = tasks["charge_gain"][:, None]
        drain = tasks["discharge_drain"][:, None]
        changes = (each * np.where(each > 0, gain, drain) for each in schedules_kw)
        change = super().mix(tasks, changes, weights)
        return change / np.where(change > 0, gain, drain)

    @classmethod
    def least_course(cls, tasks: Constraints, prices: Prices) -> Trajectory:
        """Here a device may waste energy, or run below its minimum power. That keeps it convex."""
        if "min_power" in tasks.columns and "direction" not in tasks.columns:
            tasks = replace(tasks, columns={**tasks.columns, "min_power": np.zeros(1)})
        course = super().least_course(tasks, prices)
        net_price = prices.price - prices.reserve_price
        if "direction" in tasks.columns or not _may_waste(tasks, net_price):
            return course
        assert course.reserve_kw is not None and course.cost is not None
        model = cls.model(tasks, prices)
        rating_kw = tasks["rating_kw"]
        legal = course.power_kw / rating_kw[:, None]
        power, wear = relaxed(model, legal, prices.price, prices.reserve_price)
        wear -= model.wear_cost * np.maximum(-legal, 0.0).sum(axis=1)
        wasted_kw = (power - legal) * rating_kw[:, None]
        cost = course.cost + wear * rating_kw * tasks.window.slot_hours / KW_PER_MW
        return Trajectory(
            course.power_kw + wasted_kw, course.state, course.reserve_kw + wasted_kw, cost
        )

    @classmethod
    def mixes_freely(cls, tasks: Constraints, lowest_net_price: Floats) -> bool:
        has_least_power = "min_power" in tasks.columns and tasks["min_power"].any()
        is_convex = not has_least_power and not _may_waste(tasks, lowest_net_price)
        return is_convex or "direction" in tasks.columns

    @classmethod
    def restrict(
        cls, tasks: Constraints, mixed_kw: Floats, lowest_net_price: Floats
    ) -> Constraints:
        power = mixed_kw / tasks["rating_kw"][:, None]
        direction = choose_directions(cls.model(tasks), power, lowest_net_price, tasks.keys)
        return replace(tasks, columns={**tasks.columns, "direction": direction})


def cycles(tasks: Constraints, course: Trajectory, capacity_kwh: Floats) -> Floats:
    """The energy that each row took out of its store, over its capacity."""
    given_kwh = np.einsum("rs->r", np.minimum(course.power_kw, 0.0)) * -tasks.window.slot_hours
    return given_kwh * tasks.columns.get("discharge_drain", 1.0) / np.maximum(capacity_kwh, 1e-12)


def final_shortfall_kwh(tasks: Constraints, course: Trajectory) -> Floats:
    """The electricity that would bring each row up to its last state, once the run is over.

    It is 0 in all earlier slots, and for devices that do not look ahead.
    """
    window = tasks.window
    if window.span.stop != window.end:
        return np.zeros(len(tasks))
    model = StorageKind.model(tasks)
    gain = model.charge_gain * model.gain_profile[-1]
    slots = (model.end_low - course.state["initial"][:, -1]) / gain
    return np.where(slots > SOLVER_NOISE, slots * tasks["rating_kw"] * window.slot_hours, 0.0)


def _may_waste(tasks: Constraints, net_price: Floats) -> bool:
    """Whether rows with losses could gain by wasting energy, or at least lose nothing."""
    return "discharge_drain" in tasks.columns and bool((net_price <= NEARLY_FREE).any())
