"""The provider's side of real-time pricing: p = λ·Σl + p0, with λ chosen to meet the supply.

Inside a slot, loads are kWh and prices per kWh, as in the paper.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flexmarket.arrays import Columns, Rows
from flexmarket.coordination.agreement import ClearedWindow, fix_slot, why_unsettled
from flexmarket.coordination.negotiation import Channel, Negotiation, Options
from flexmarket.coordination.scheme import Coordination
from flexmarket.devices.abilities import Thermostatic
from flexmarket.errors import NoSolutionError
from flexmarket.markets.market import Market
from flexmarket.markets.slot_markets import RetailPricingMarket
from flexmarket.protocol import real_time as signals
from flexmarket.protocol.quantities import Totals
from flexmarket.protocol.real_time import KWH_PER_MWH, Loaded, Term
from flexmarket.protocol.signals import Exchange
from flexmarket.schemes import thermostats  # noqa: F401 - it answers the signals
from flexmarket.schemes.search import (
    FLAT_HEIGHT,
    FLAT_WIDTH,
    NoCrossingError,
    end_of_flat,
    find_crossing,
    is_flat_after,
    tolerance_for,
)


@dataclass
class _Slot:
    """The search for one slot's price. `open` finds the sums over the houses that it needs."""

    channel: Channel
    supply_kwh: float
    base_price: float
    tolerance: float
    trace: list[dict[str, object]] = field(default_factory=list)
    limits_met: bool = False
    """Whether some price met the supply exactly, with every house off or at full power."""
    price_is_unique: bool = True

    def open(self) -> Exchange[None]:
        answers = yield from self.channel.ask_each(signals.OpenSlot(self.base_price))
        self.houses = sum(x.devices for x in answers)
        self.at_base_kwh = _sum_kwh(answers)
        self.unbounded_kwh = sum(each.unbounded_kwh for each in answers)
        kwh_per_price = sum(each.kwh_per_price for each in answers)
        self.curvature = self.houses / kwh_per_price if kwh_per_price else 0.0
        self.log("search", self.base_price, 0.0, self.at_base_kwh)
        self._note_limits(answers)

    def log(self, stage: str, price: float, slope: float, load: float, far: float = np.nan) -> None:
        row = {"stage": stage, "price": KWH_PER_MWH * price, "slope": slope, "load_kwh": load}
        self.trace.append(row | {"distance_kwh": far})

    def price(self, slope: float, load_kwh: float) -> float:
        return self.base_price + slope * load_kwh

    def formula(self, load_kwh: float, houses: int) -> float:
        """Equation (18) for N + 1 houses; for N, its limit in a large population."""
        return self.curvature * (load_kwh - self.supply_kwh) / (houses * self.supply_kwh)

    def predicted_mismatch_kwh(self, slope: float) -> float:
        """Equation (23), with its sign."""
        exact = self.formula(self.unbounded_kwh, self.houses + 1)
        others = self.houses + 1
        gamma = self.curvature + exact * others
        error = (slope - exact) * others
        return -self.curvature * self.unbounded_kwh * error / (gamma**2 + error * gamma)

    def find_slope(self) -> Exchange[list[Term]]:
        """The closed form is tried first. It is exact for like houses, while no bound binds."""
        guess = self.formula(self.unbounded_kwh, self.houses + 1)
        if not 0 < guess < np.inf:
            guess = min(self.formula(self.at_base_kwh, self.houses + 1), 1.0) or 1.0

        def excess(slope: float) -> Exchange[float | None]:
            return self._miss(slope, self.supply_kwh)

        found = yield from find_crossing(excess, guess, self.tolerance)
        return [
            self._term(slope, self.supply_kwh, weight)
            for slope, weight in zip(found.points, found.weights, strict=True)
        ]

    def choose_price(self, terms: list[Term]) -> Exchange[list[Term]]:
        """The price rule: of the prices that meet the supply, the highest."""

        def excess(slope: float) -> Exchange[float]:
            drawn_kwh = yield from self._load_kwh(slope, self.supply_kwh)
            return 1 - drawn_kwh / self.supply_kwh

        if not self.limits_met:
            return terms
        least_slope = FLAT_WIDTH * max(abs(self.base_price), 1e-3) / self.supply_kwh
        slope = max(least_slope, *(each.slope for each in terms))
        is_flat = yield from is_flat_after(excess, slope)
        if not is_flat:
            return terms
        self.price_is_unique = False
        found = yield from end_of_flat(excess, slope, self.tolerance)
        return [self._term(found.value, self.supply_kwh, 1.0)]

    def find_load(self, slope: float) -> Exchange[list[Term]]:
        """The total at which houses rest under a given λ."""
        found = yield from find_crossing(
            lambda load_kwh: self._miss(slope, load_kwh), self.supply_kwh, self.tolerance
        )
        return [
            self._term(slope, load_kwh, weight)
            for load_kwh, weight in zip(found.points, found.weights, strict=True)
        ]

    def _term(self, slope: float, load_kwh: float, weight: float) -> Term:
        return Term(self.price(slope, load_kwh), slope, weight)

    def _miss(self, slope: float, load_kwh: float) -> Exchange[float | None]:
        drawn_kwh = yield from self._load_kwh(slope, load_kwh)
        miss = 1 - drawn_kwh / load_kwh
        return None if abs(miss) <= self.tolerance else miss

    def _load_kwh(self, slope: float, assumed_kwh: float) -> Exchange[float]:
        price = self.price(slope, assumed_kwh)
        answers = yield from self.channel.ask_each(signals.Rest(price, slope))
        drawn_kwh = _sum_kwh(answers)
        self.log("search", price, slope, drawn_kwh)
        self._note_limits(answers)
        return drawn_kwh

    def _note_limits(self, answers: Sequence[Loaded]) -> None:
        is_met = abs(_sum_kwh(answers) - self.supply_kwh) < FLAT_HEIGHT * self.supply_kwh
        if is_met and not any(each.at_the_margin for each in answers):
            self.limits_met = True


class RealTimePricing(Coordination):
    """From Ma, Hu and Spanos, "Distributed Energy Consumption Control via Real-Time Pricing
    Feedback in Smart Grid"."""

    serves = Thermostatic
    plans_ahead = False
    is_flat = False

    def __init__(self, whole_run: Market, options: Options) -> None:
        super().__init__(whole_run, options)
        assert isinstance(whole_run, RetailPricingMarket)
        self.market = whole_run
        self._hours = whole_run.timeline.slot_hours
        self._unique = True
        self._mismatch_mw = 0.0
        self._unsettled: str | None = None
        self._shifted: dict[str, float] = {}

    def clear(self, negotiation: Negotiation) -> Exchange[ClearedWindow]:
        slot = negotiation.first_slot
        kwh_per_mw = KWH_PER_MWH * self._hours
        supply_kwh = float(self.market.supply_mw[slot]) * kwh_per_mw
        base_price = float(self.market.base_price[slot]) / KWH_PER_MWH
        now = _Slot(negotiation, supply_kwh, base_price, tolerance_for(self.options.gap))
        yield from now.open()
        try:
            method, terms = yield from self._choose_terms(negotiation, now)
            if not self.is_flat and self.options.slope == "exact":
                terms = yield from now.choose_price(terms)
                if not now.price_is_unique:
                    method = "root"
        except NoCrossingError as error:
            last: Columns = now.trace[-1]
            raise NoSolutionError(
                f"{error} In slot {slot} ({self.market.timeline.label(slot)}), houses draw "
                f"{last['load_kwh'] / kwh_per_mw:,.6g} MW at a price of {last['price']:.0e}, and "
                f"market.supply_mw is {supply_kwh / kwh_per_mw:,.6g}. Check the units of the "
                "supply and of the houses' comfort costs."
            ) from None
        slope = sum(each.slope * each.weight for each in terms)
        aims = yield from negotiation.ask_each(signals.Aim(terms, slope, now.houses))
        unique = all(aim.unique for aim in aims)
        if self.options.step is not None and not (self.is_flat or self._unsettled):
            yield from self._play(negotiation, now, slope, self.options.step, _sum_kwh(aims))

        loads = yield from negotiation.ask_each(signals.DrawLoad())
        load_kwh = _sum_kwh(loads)
        price = now.price(slope, load_kwh)
        answers = yield from negotiation.ask_each(signals.Bill(price, slope))
        totals = [
            Totals.of_one_slot(load.load_kwh / kwh_per_mw, cost=answer.cost)
            for load, answer in zip(loads, answers, strict=True)
        ]
        # Supply that is left over at the base price is no mismatch.
        mismatch_kwh = load_kwh - supply_kwh if slope else max(load_kwh - supply_kwh, 0.0)
        self._mismatch_mw = max(self._mismatch_mw, abs(mismatch_kwh) / kwh_per_mw)
        self._unique = self._unique and unique
        predicted_kwh = now.predicted_mismatch_kwh(slope) if method == "estimate" else np.nan
        system = {
            "supply_mw": [supply_kwh / kwh_per_mw],
            "wanted_mw": [now.at_base_kwh / kwh_per_mw],
            "mismatch_mw": [mismatch_kwh / kwh_per_mw],
            "predicted_mismatch_mw": [predicted_kwh / kwh_per_mw],
            "slope": [slope],
            "slope_from": [method],
            "unique": [unique],
        }
        return fix_slot(
            negotiation,
            price=KWH_PER_MWH * price,
            price_is_unique=now.price_is_unique,
            totals=totals,
            answers=answers,
            trace=now.trace,
            unsettled=self._unsettled,
            slot_tables={"system": system},
        )

    def set_beside_flat(self, rows: Rows, flat: Rows) -> None:
        more_mw = rows["system"]["demand_mw"][0] - flat["system"]["demand_mw"][0]
        rows["system"]["over_flat_mw"] = [more_mw]
        for key, power_mw in (("curtailed_mwh", -more_mw), ("rebound_mwh", more_mw)):
            self._shifted[key] = self._shifted.get(key, 0.0) + self._hours * max(power_mw, 0.0)

    def findings(self) -> dict[str, object]:
        own = {"uniqueness_held": self._unique, "max_mismatch_mw": self._mismatch_mw}
        return {**own, **self._shifted}

    def _choose_terms(
        self, negotiation: Negotiation, now: _Slot
    ) -> Exchange[tuple[str, list[Term]]]:
        """How the slope was found, and the prices whose mix the houses aim at."""
        slot = negotiation.first_slot
        at_base = [Term(now.base_price, 0.0, 1.0)]
        if self.is_flat or now.at_base_kwh <= now.supply_kwh * (1 + now.tolerance):
            return "base price", at_base
        if now.supply_kwh == 0:
            later = int((self.market.supply_mw[slot + 1 :] == 0).sum())
            others = f", and in the {later:,} later slots without supply" if later else ""
            raise NoSolutionError(
                f"No feasible solution: slot {slot} ({self.market.timeline.label(slot)}) has no "
                f"supply, and houses want {now.at_base_kwh / KWH_PER_MWH / self._hours:,.6g} MW. "
                "The price rises only with the load, so it cannot bring the load to zero. "
                f"Raise market.supply_mw above 0 in this slot{others}."
            )
        if self.options.slope == "estimate":
            slope = max(now.formula(now.unbounded_kwh, now.houses), 0.0)
            if slope == 0:
                return "estimate", at_base
            terms = yield from now.find_load(slope)
            return "estimate", terms
        terms = yield from now.find_slope()
        if len(now.trace) > self.options.max_rounds:
            why = why_unsettled(
                negotiation, f"it takes {len(now.trace)}", "Raise market.max_rounds"
            )
            self._unsettled = self._unsettled or why
        # The base price and the closed form take one round each.
        method = "closed form" if len(now.trace) == 2 else "root"
        return method, terms

    def _play(
        self, negotiation: Negotiation, now: _Slot, slope: float, step: float, resting_kwh: float
    ) -> Exchange[None]:
        """Gradient play (20), from the loads that would reach the set points."""
        started = yield from negotiation.ask_each(signals.StartPlay(step, slope, now.houses))
        load_kwh = _sum_kwh(started)
        near_kwh = self.options.gap * max(resting_kwh / max(now.houses, 1), 1e-3)
        for _ in range(self.options.max_rounds):
            price = now.price(slope, load_kwh)
            answers = yield from negotiation.ask_each(signals.Play(price, slope))
            distance_kwh = max((each.distance_kwh for each in answers), default=0.0)
            load_kwh = _sum_kwh(answers)
            now.log("play", price, slope, load_kwh, distance_kwh)
            if distance_kwh <= near_kwh:
                yield from negotiation.ask_each(signals.KeepPlay())
                return
        figures = f"at {step:g} of the step's bound, a load is still {distance_kwh:,.3g} kWh off"
        fix = "Keep market.step below 1" if step >= 1 else "Raise market.max_rounds"
        self._unsettled = why_unsettled(negotiation, figures, f"{fix}, or take the step out")


class FlatPrice(RealTimePricing):
    """The price stays at its base, whatever the load."""

    is_flat = True


def _sum_kwh(answers: Sequence[Loaded | signals.Aimed | signals.Played]) -> float:
    return float(sum(each.load_kwh for each in answers))
