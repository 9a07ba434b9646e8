"""Scarcity prices that no real shortage explains.

A plan can be short where the real slot is not: a forecast was wrong, a unit was started at short
notice, or the real schedules hold more reserve than their mix did. A receding run then bills that
slot at its real-time prices. But stores and ramps may have carried the scarcity price to other
slots, and a run in advance has no other prices.

A price is also at the shortage price where one more MW would cost more than that, and the cap cuts
it off.
"""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Columns, State
from flexmarket.coordination.agreement import ClearedWindow
from flexmarket.markets.market import Market
from flexmarket.simulation.outturn import Outturn


class Scarcity:
    """Makes sure that no scarcity price is billed without its reason in the summary.

    Each record of a planned shortage has a `what`, a `slot` of the run, and the `mw`.
    """

    def __init__(self, whole_run: Market) -> None:
        self._market = whole_run
        self._in_force: list[Columns] = []
        """Those that the prices in force rest on."""
        self._billed: list[Columns] = []
        """Those that have set a price that was paid."""
        self._capped_in_force: list[int] = []
        self._capped_slots: list[int] = []

    def note_plan(self, plan: ClearedWindow, first_slot: int) -> None:
        own = [
            {"what": shortage["what"], "slot": first_slot + slot, "mw": mw}
            for shortage in plan.priced_shortages
            for slot, mw in zip(shortage["slots"], shortage["mw"], strict=True)
        ]
        capped = plan.market.capped_slots(plan.clearing)
        self._capped_in_force = (first_slot + np.flatnonzero(capped)).tolist()
        # A plan that is not short itself may have kept an earlier plan's prices.
        if own or not self._market.scarce_slots(plan.clearing.all_prices).any():
            self._in_force = own

    def note_outturn(self, outturn: Outturn) -> None:
        """All of the plan's shortages count, since any of them may have set a slot's price."""
        if not self._in_force and not self._capped_in_force:
            return
        scarce = np.flatnonzero(self._market.scarce_slots(outturn.clearing.all_prices))
        billed = (outturn.first_slot + scarce).tolist()
        self._capped_slots += [slot for slot in billed if slot in self._capped_in_force]
        if set(scarce.tolist()) - _slots_of(outturn.shortages):
            self._billed += [each for each in self._in_force if each not in self._billed]

    def summary(self, real: list[Columns]) -> dict[str, object]:
        """The keys that it adds to the summary or replaces, given the `real` shortages."""
        keys: dict[str, object] = {"shortages": real + self._only_planned(real)}
        if self._capped_slots:
            keys["slots_with_capped_price"] = self._capped_slots
        return keys

    def _only_planned(self, real: list[Columns]) -> list[Columns]:
        """Of several plans for a slot, the latest one's amount counts."""
        really_short = _slots_of(real)
        mw_by_what: dict[str, dict[int, float]] = {}
        for each in self._billed:
            if each["slot"] not in really_short:
                mw_by_what.setdefault(each["what"], {})[each["slot"]] = each["mw"]
        return [
            {
                "what": f"in the plan that set the prices, {what}",
                "slots": sorted(mw_by_slot),
                "mw": [mw_by_slot[slot] for slot in sorted(mw_by_slot)],
                "causes": [],
                "only_planned": True,
            }
            for what, mw_by_slot in mw_by_what.items()
        ]

    def state(self) -> State:
        return {
            "in_force": self._in_force,
            "billed": self._billed,
            "capped_in_force": self._capped_in_force,
            "capped_slots": self._capped_slots,
        }

    def restore(self, state: State) -> None:
        self._in_force = state.get("in_force", [])
        self._billed = state.get("billed", [])
        self._capped_in_force = state.get("capped_in_force", [])
        self._capped_slots = state.get("capped_slots", [])


def _slots_of(shortages: list[Columns]) -> set[int]:
    return {slot for shortage in shortages for slot in shortage["slots"]}
