"""An aggregator that a user wrote. It says the least it can, and the rest is worked out here."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flexmarket.protocol.bidding import Award, Awarded, Idle, SlotStatement
from flexmarket.protocol.quantities import Policy, Totals
from flexmarket.protocol.real_time import KWH_PER_MWH, Billed, DrawLoad, Loaded, OpenSlot
from flexmarket.protocol.signals import (
    Draw,
    Drawn,
    Figure,
    FixedSchedules,
    FixSchedules,
    Quote,
    Signal,
)
from flexmarket.protocol.wire import BadMessageError, Json, by_key, from_wire, is_number

A = TypeVar("A")
TOLERANCE = 1e-6
_NO_REGRET = -1.0


class _Quoted(NamedTuple):
    rule: Policy
    totals: Totals


class ExternalAggregator:
    """Its part in one coordination. To the market, its answers look like any aggregator's."""

    def __init__(self, slot_hours: float, run_slots: int) -> None:
        self._hours = slot_hours
        self._run_slots = run_slots
        self._quotes: dict[int, _Quoted] = {}
        """By the rule's identity, which holding on to the rule keeps unique."""
        self._agreed = Totals.of_one_slot(0.0)
        self._row: dict[str, float] = {}
        self._devices = 1
        self._regret_so_far = 0.0
        self._error_c = 0.0
        self._max_error_c = 0.0

    def fleet_row(self, slot: int) -> dict[str, float]:
        """Its row in the table `fleets`: as it was drawn, or else as it was agreed in advance."""
        power_mw = self._agreed.power_mw
        reserve_mw = self._agreed.reserve_mw
        return self._row or {
            "power_mw": float(power_mw[slot]),
            "reserve_mw": float(reserve_mw[slot]),
        }

    def read(self, signal: Signal[A], data: Json, slots: int) -> A:
        """The checked answer. One to `FixSchedules` may lack its regret, as `needs_proof` says."""
        defaults = self._defaults(signal, data, slots)
        defaults |= {"devices": self._devices, "max_regret": 0.0}
        answer: Any = from_wire(signal.answer_type, data, signal.answer_length(slots), defaults)
        self._devices = getattr(answer, "devices", self._devices)
        if isinstance(signal, Quote):
            self._quotes[id(signal.rule)] = _Quoted(signal.rule, answer)
        elif isinstance(signal, FixSchedules):
            answer = self._fixed_schedules(signal, answer, data)
        elif isinstance(signal, Draw):
            self._drawn(signal, answer, data)
        elif isinstance(signal, DrawLoad):
            self._note_load(answer)
        elif isinstance(answer, SlotStatement):
            answer = self._booked(signal, answer, data)
        return answer

    @staticmethod
    def needs_proof(answer: object) -> bool:
        return isinstance(answer, FixedSchedules) and answer.regret == _NO_REGRET

    def with_regret(
        self, signal: FixSchedules, fixed: FixedSchedules, best: Totals, gap: float
    ) -> FixedSchedules:
        """`best` is its quote at the final prices."""
        regret = fixed.bill(signal.prices, self._hours) - best.bill(signal.prices, self._hours)
        if regret < -max(gap, TOLERANCE) * max(best.turnover(signal.prices, self._hours), 1.0):
            raise BadMessageError(
                f"at the final prices it costs {-regret:,.6g} more than the schedule agreed on, so "
                "the gap would be false; quote the cheapest schedule, with its `discomfort`"
            )
        regret = max(regret, 0.0)
        # No device regrets more than the whole fleet.
        return replace(fixed, regret=regret, max_regret=fixed.max_regret or regret)

    def _defaults(self, signal: Signal[object], data: Json, slots: int) -> dict[str, object]:
        """For the keys that the manual lets an answer leave out."""
        if isinstance(signal, FixSchedules):
            return by_key(self._mix(signal)) | {"regret": _NO_REGRET}
        if isinstance(signal, OpenSlot):
            return {"unbounded_kwh": data.get("load_kwh")}
        if isinstance(signal, Award | Idle):
            size_mw = abs(data["power_mw"]) if is_number(data.get("power_mw")) else 0.0
            figures = {"largest_mw": size_mw, "taking_part": int(size_mw > 0)}
            if isinstance(signal, Idle):
                unsaid = ["power_mw", "cost", "regret"]
            else:
                unsaid = [] if signal.binding else ["regret"]
            return dict.fromkeys(unsaid, 0.0) | figures | {"marginal_costs": np.full(2, np.nan)}
        return {
            "reserve_mw": np.zeros(slots) if isinstance(signal, Quote) else 0.0,
            "discomfort": 0.0,
        }

    def _mix(self, signal: FixSchedules) -> Totals:
        quotes = [self._quotes[id(rule)].totals for rule in signal.rules]
        return Totals.mix(quotes, signal.weights)

    def _fixed_schedules(
        self, signal: FixSchedules, answer: FixedSchedules, data: Json
    ) -> FixedSchedules:
        mix_mw = self._mix(signal).power_mw
        self._quotes = {}
        off_mw = np.abs(answer.power_mw - mix_mw)
        if off_mw.max() > TOLERANCE * max(np.abs(mix_mw).max(), 1e-3):
            at = int(off_mw.argmax())
            raise BadMessageError(
                f"`power_mw[{at}]` is {answer.power_mw[at]:.7g}, but the market cleared on "
                f"{mix_mw[at]:.7g}; run the quotes for `rules`, mixed by `weights`"
            )
        self._agreed = replace(
            answer if signal.offers_reserve else answer.without_reserve(),
            max_regret=answer.max_regret if "max_regret" in data else max(answer.regret, 0.0),
            figures={"unmet_kwh": Figure(answer.unmet_kwh)},
        )
        return self._agreed

    def _drawn(self, signal: Draw, answer: Drawn, data: Json) -> None:
        agreed = by_key(self._agreed)
        for key in ("reserve_mw", "discomfort"):
            if key not in data and np.any(agreed[key]):
                raise BadMessageError(f"it has no `{key}`, though its plan has; add this slot's")
        self._row = {"power_mw": answer.power_mw, "reserve_mw": answer.reserve_mw}
        self._row["delivered_mw"] = signal.call * answer.reserve_mw

    def _note_load(self, answer: Loaded) -> None:
        self._row = {"power_mw": answer.load_kwh / (KWH_PER_MWH * self._hours), "reserve_mw": 0.0}

    def _booked(self, signal: Signal[object], answer: SlotStatement, data: Json) -> SlotStatement:
        if isinstance(signal, Award) and isinstance(answer, Awarded):
            if answer.power_mw * signal.deficit_mw > 0:
                raise BadMessageError(
                    "`power_mw` adds to the imbalance; load that is shed is negative"
                )
            if not signal.binding:
                return answer
        if isinstance(answer, Awarded):
            self._row = {"power_mw": answer.power_mw, "reserve_mw": 0.0}
        if isinstance(answer, Billed):
            self._error_c += answer.error_c / self._run_slots
            self._max_error_c = max(self._max_error_c, answer.max_error_c)
            mean_c = Figure(self._error_c, self._devices)
            most_c = Figure(self._max_error_c)
            answer = replace(answer, figures={"mean_error_c": mean_c, "max_error_c": most_c})
        self._regret_so_far += answer.regret
        return answer if "max_regret" in data else replace(answer, max_regret=self._regret_so_far)
