"""The search for the cheapest commitment, together with the fleets' schedules.

1. Price rounds, in which units may be partly on, give a lower bound.
2. The integer program proposes a commitment, with each fleet as a mix of its answers so far. It
   is first asked to keep what the last plan or step 1 has settled, which is much faster.
3. Price rounds with that commitment give its true cost, which is an upper bound.
4. While the bounds are too far apart, the integer program gets each fleet's least bills at all
   prices so far, in place of its answers. Its optimum is a lower bound, and a proposal for step 3.

5. If the best commitment leaves a shortage at the shortage price, the integer program looks for one
   without. That is taken if it is cheaper, or is still within the gap.

If a solver fails, the search goes on without that step's result.

Steps 3 and 4 are a Benders decomposition: Geoffrion (1972), "Generalized Benders Decomposition".
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from itertools import count
from time import monotonic
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.ndimage import maximum_filter1d

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.errors import SolverError
from flexmarket.highs import Bounds, Search, Solution
from flexmarket.markets.commitment.fleets import Cut
from flexmarket.markets.commitment.probes import probe
from flexmarket.markets.commitment.program import CommitmentProgram, Proposal
from flexmarket.markets.commitment.rules import CommitmentTerms
from flexmarket.markets.formulation import Formulation
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.market import Clearing, CommitmentBound, Inquiries, Inquiry, Offer
from flexmarket.protocol.quantities import Prices, Totals

T = TypeVar("T")
Asking = Generator[Inquiry, Sequence[Totals], T]

# The rounds of one step end at this share of the commitment's gap.
ROUNDS_SHARE_OF_GAP = 0.03
MOST_ROUNDS = 60
ROUNDS_KEPT_UNUSED = 4
# The search ends once so many proposals have not closed a twentieth of the gap.
PATIENCE = 4
# The last plan's commitment is tried first if it covers this share of the window.
LEAST_SHARE_PLANNED = 0.75
SLOTS_NEAR_A_CHANGE = 2
# Step 5 only adds to a commitment. It is small, so it is taken even after the time limit.
MENDING_SHARE_OF_GAP = 0.02
MOST_NODES_TO_MEND = 200
LEAST_SECONDS_TO_MEND = 30.0
# Probes have to outweigh any cost of the devices' own, and may take this share of the time left.
PROBE_OVER_PRICE = 1e3
LEAST_PROBE_PRICE_UNITS = 1e5
PROBES_SHARE_OF_TIME = 0.3
NONE = np.zeros(0, np.int64)


class _Candidate(NamedTuple):
    on: Mask
    clearing: Clearing
    answers: list[list[int]]
    """Those that each offer's mix uses."""

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.clearing.feasible, self.clearing.total_cost

    @property
    def is_short(self) -> bool:
        return self.clearing.dispatch.costs["shortage"] > 0


class CommitmentSearch:
    """After `run`, `on` is the best commitment, and `bound` says how good it is."""

    def __init__(
        self,
        system: PowerSystem,
        terms: CommitmentTerms,
        clear: Callable[[Mask, Sequence[Offer], Clearing | None], Clearing],
        report: Callable[[float], None],
    ) -> None:
        """`clear` dispatches a commitment from a warm start. `report` is told the gap so far."""
        assert terms.gap is not None
        self._system = system
        self._rules = system.rules
        self._clear = clear
        self._report = report
        self._target = terms.gap
        self._deadline = monotonic() + terms.seconds
        self._on_bounds = system.rules.bounds(system.supply.running > 0)
        self._tangents_mw: list[Floats] = []
        self._best: _Candidate | None = None
        self._least_cost = -np.inf
        self._scale = system.price_unit
        self._partly_on: Floats | None = None
        """The commitment of step 1."""
        self._failure: SolverError | None = None
        """The latest, if a solver has failed."""

    @property
    def on(self) -> Mask:
        assert self._best is not None
        return self._best.on

    @property
    def bound(self) -> CommitmentBound:
        assert self._best is not None
        least_cost = self._least_cost
        if least_cost == -np.inf:
            # Nothing is proved, which is reported as a gap of 1.
            least_cost = self._best.clearing.total_cost - self._best.clearing.cost_scale
        return CommitmentBound(least_cost, self._target)

    def run(self, offers: Sequence[Offer], may_ask: bool, planned: Mask | None) -> Inquiries:
        """Without `may_ask`, the fleets have no schedules besides the mixes of their offers."""
        self._connections = [offer.connection for offer in offers]
        self._answers = [list(offer.answers) for offer in offers]
        self._unused = [dict.fromkeys(range(len(own)), 0) for own in self._answers]
        """For each answer that is still offered, for how many rounds it has had no weight."""
        self._cuts: list[list[Cut]] = [[] for _ in offers]
        self._may_ask = may_ask and bool(offers)
        self._is_sampled = False

        relaxed = yield from self._rounds(lambda last: self._relaxed())
        if relaxed is not None:
            self._take_scale_of(relaxed)
            regret = yield from self._exact_regret(relaxed)
            self._least_cost = relaxed.total_cost - regret
        for bounds in self._settled_parts(planned):
            if not self._is_over():
                yield from self._try(self._propose(bounds, self._target / 4, may_violate=False))
        if self._is_sampled and not self._is_over():
            yield from self._try(self._propose(self._on_bounds, self._target / 2))
        # Fleets that answer from a sample are too large to be probed.
        elif self._may_ask and relaxed is not None and not self._is_over():
            yield from self._probe(relaxed)
        yield from self._close_gap()
        if self._best is None or (self._failure and not self._best.clearing.feasible):
            yield from self._do_without_integer_program()
        yield from self._avoid_shortage()
        assert self._best is not None
        return self._best.answers

    def _close_gap(self) -> Asking[None]:
        """Steps 4 and 3 in turn. Each integer program is solved more exactly than the last."""
        gaps = [self._gap()]
        share_of_target = 0.7 if self._may_ask else 0.98
        while not self._is_over():
            on = self._propose(self._on_bounds, share_of_target * self._target, proves=True)
            yield from self._try(on)
            gaps.append(self._gap())
            share_of_target = max(0.7 * share_of_target, 0.2)
            if len(gaps) > PATIENCE and gaps[-1] >= 0.95 * gaps[-1 - PATIENCE]:
                break

    def _do_without_integer_program(self) -> Asking[None]:
        """Try step 1's commitment, rounded up, and then all units. Raises if neither will do."""
        available = self._system.supply.running > 0
        guesses = [available] if self._partly_on is None else [self._partly_on > 1e-6, available]
        for wanted in guesses:
            yield from self._try(self._rules.with_minimum_times(wanted, available))
        if self._best is None or not self._best.clearing.feasible:
            raise self._failure or SolverError("it found no commitment")

    def _avoid_shortage(self) -> Asking[None]:
        """A shortage that is too small to matter to the gap still sets the price of its slot."""
        best = self._best
        assert best is not None
        if not best.clearing.feasible or not best.is_short:
            return
        must, may = self._on_bounds
        program = self._program((must | best.on, may), bounds_fleets=False)
        gap = MENDING_SHARE_OF_GAP * self._target
        search = Search(
            absolute_gap=gap * self._scale / self._system.slot_hours,
            most_nodes=MOST_NODES_TO_MEND,
            seconds=max(self._deadline - monotonic(), LEAST_SECONDS_TO_MEND),
        )
        found = self._solve(program, program.shortages, search, self._show)
        if found is None:
            return
        mended = yield from self._candidate(program.read(found).on > 0.5)
        if mended is None or mended.is_short:
            return
        within_gap = self._least_cost + 0.99 * self._target * self._scale
        if mended.clearing.total_cost <= max(best.clearing.total_cost, within_gap):
            self._best = mended

    def _take_scale_of(self, clearing: Clearing) -> None:
        self._scale = max(clearing.cost_scale, 1e-3 * self._system.price_unit)

    def _gap(self, found: Bounds = Bounds()) -> float:  # noqa: B008
        upper = self._best.clearing.total_cost if self._best else np.inf
        upper = min(upper, found.upper)
        lower = max(self._least_cost, found.lower)
        return max(upper - lower, 0.0) / self._scale

    def _is_over(self) -> bool:
        if self._best is None:
            return False
        return self._gap() <= 0.99 * self._target or monotonic() > self._deadline

    def _offers(self) -> list[Offer]:
        fleets = zip(self._connections, self._answers, self._unused, strict=True)
        return [
            Offer(connection, [answers[index] for index in offered])
            for connection, answers, offered in fleets
        ]

    def _program(self, on_bounds: tuple[Mask, Mask], bounds_fleets: bool) -> CommitmentProgram:
        formulation = Formulation(self._system, self._offers())
        cuts = self._cuts if bounds_fleets else None
        return CommitmentProgram(formulation, on_bounds, self._tangents_mw, cuts)

    def _learn(self, proposal: Proposal, attempt: int = 0) -> bool:
        """Watch the limits that a proposal breaks. Says if there were any."""
        _, excess = self._system.limits.watch(proposal.injection, 0.0, most=3**attempt)
        return excess > 0

    def _relaxed(self) -> Clearing:
        for attempt in count():
            program = self._program(self._on_bounds, bounds_fleets=False)
            found = program.milp.solve(NONE, NONE, Search(), self._show)
            # Every row may be broken at a penalty, so there is a solution.
            if found is None:
                raise SolverError("it found no dispatch with units that are partly on")
            proposal = program.read(found)
            if not self._learn(proposal, attempt):
                break
        self._partly_on = proposal.on
        return proposal.clearing

    def _show(self, _: Bounds) -> None:
        self._report(self._gap())

    def _settled_parts(self, planned: Mask | None) -> Iterator[tuple[Mask, Mask]]:
        """Bounds on the commitment that leave only a part of it open."""
        must, may = self._on_bounds
        if planned is not None and planned.shape[1] >= LEAST_SHARE_PLANNED * must.shape[1]:
            new = [(0, 0), (0, must.shape[1] - planned.shape[1])]
            on = np.pad(planned, new)
            off = np.pad(~planned, new)
            yield must | (on & may), must | (may & ~off)
        # Open are the slots in which a unit is partly on, and those near its starts and stops.
        share = self._partly_on
        if share is None:
            return
        changes = np.abs(np.diff(share, prepend=share[:, :1])) > 1e-6
        is_settled = ~maximum_filter1d(changes, 2 * SLOTS_NEAR_A_CHANGE + 1)
        on = is_settled & (share > 1 - 1e-6)
        off = is_settled & (share < 1e-6)
        yield must | on, may & ~off

    def _propose(
        self,
        on_bounds: tuple[Mask, Mask],
        gap: float,
        may_violate: bool = True,
        proves: bool = False,
    ) -> Mask | None:
        """Solve the integer program. If that `proves` a lower bound, it is kept."""
        program = self._program(on_bounds, bounds_fleets=proves and self._may_ask)
        hours = self._system.slot_hours
        best = self._best
        is_real = not (proves and self._may_ask)

        def gap_with(found: Bounds) -> float:
            upper = hours * found.upper
            lower = hours * found.lower
            return self._gap(Bounds(upper if is_real else np.inf, lower if proves else -np.inf))

        def is_enough(found: Bounds) -> bool:
            is_late = monotonic() > self._deadline and (bool(best) or found.upper < np.inf)
            return is_late or gap_with(found) <= 0.9 * self._target

        start = None
        if best and best.clearing.feasible:
            start = best.on[self._rules.switches].ravel().astype(float)
        search = Search(
            absolute_gap=gap * self._scale / hours,
            seconds=max(self._deadline - monotonic(), 0.0) if best else np.inf,
            is_enough=is_enough,
            start=start,
        )

        def report(found: Bounds) -> None:
            self._report(gap_with(found))

        # A limit is broken only if no commitment keeps it.
        found = self._solve(program, program.violations, search, report)
        if found is None and may_violate:
            found = self._solve(program, NONE, search, report)
        if found is None:
            return None
        if proves:
            self._least_cost = max(self._least_cost, hours * found.bounds.lower)
        proposal = program.read(found)
        self._learn(proposal)
        self._tangents_mw.append(proposal.squared_mw)
        return proposal.on > 0.5

    def _solve(
        self,
        program: CommitmentProgram,
        zeros: Ints,
        search: Search,
        report: Callable[[Bounds], None],
    ) -> Solution | None:
        try:
            return program.milp.solve(program.integers, zeros, search, report)
        except SolverError as failure:
            self._failure = failure
            return None

    def _try(self, on: Mask | None) -> Asking[None]:
        """Keep a commitment if it is the best so far."""
        if on is None:
            return
        candidate = yield from self._candidate(on)
        if candidate is None:
            return
        if self._best is None or candidate.rank < self._best.rank:
            self._best = candidate
            if candidate.clearing.feasible:
                self._take_scale_of(candidate.clearing)
        if not self._is_over():
            yield from self._exact_regret(candidate.clearing)

    def _candidate(self, on: Mask) -> Asking[_Candidate | None]:
        """Find what a commitment really costs."""
        clearing = yield from self._rounds(lambda last: self._clear(on, self._offers(), last))
        if clearing is None:
            return None
        used = [[n for n, rounds in own.items() if not rounds] for own in self._unused]
        return _Candidate(on, clearing, used)

    def _rounds(self, clear: Callable[[Clearing | None], Clearing]) -> Asking[Clearing | None]:
        """Price rounds, as in the equilibrium, but only to a share of the commitment's gap.

        `clear` is given the last round's clearing, or None in the first round. If the solver fails,
        that is returned.
        """
        mean: list[Prices] | None = None
        clearing = None
        for _ in range(MOST_ROUNDS):
            try:
                clearing = clear(clearing)
            except SolverError as failure:
                self._failure = failure
                break
            self._report(self._gap())
            if not self._may_ask:
                break
            self._drop_unused(clearing.weights)
            prices = [clearing.prices_at(connection) for connection in self._connections]
            answers = yield from self._ask(prices)
            self._regret = self._regret_of(clearing, answers)
            allowed = ROUNDS_SHARE_OF_GAP * self._target * clearing.cost_scale
            if not clearing.feasible:
                allowed = 1e-3 * clearing.dispatch.violation_cost
            if self._regret <= allowed or (self._best and monotonic() > self._deadline):
                break
            # Answers to a running mean of the prices keep the rounds from swinging.
            if mean is None:
                mean = prices
            else:
                mean = [old.towards(new, 0.5) for old, new in zip(mean, prices, strict=True)]
                yield from self._ask(mean)
            if not clearing.feasible:
                mean = None
        return clearing

    def _drop_unused(self, weights: Sequence[Floats]) -> None:
        kept = self._best.answers if self._best else [[] for _ in weights]
        for unused, shares, of_best in zip(self._unused, weights, kept, strict=True):
            for index, share in zip(list(unused), shares, strict=True):
                unused[index] = 0 if share > 1e-7 else unused[index] + 1
                if unused[index] > ROUNDS_KEPT_UNUSED and index not in of_best:
                    del unused[index]

    def _ask(self, prices: list[Prices], is_exact: bool = False) -> Asking[Sequence[Totals]]:
        answers = yield Inquiry(prices, is_exact)
        for index, (own, answer) in enumerate(zip(prices, answers, strict=True)):
            if is_exact or not answer.is_provisional:
                self._cuts[index].append(Cut(own, answer, is_limit=False))
            if not is_exact:
                self._unused[index][len(self._answers[index])] = 0
                self._answers[index].append(answer)
                self._is_sampled |= answer.is_provisional
        return answers

    def _regret_of(self, clearing: Clearing, answers: Sequence[Totals]) -> float:
        hours = self._system.slot_hours
        return sum(clearing.saving(index, each, hours) for index, each in enumerate(answers))

    def _exact_regret(self, clearing: Clearing) -> Asking[float]:
        """That of every device, after the rounds that ended in this clearing."""
        if not self._is_sampled:
            return self._regret if self._may_ask else 0.0
        prices = [clearing.prices_at(connection) for connection in self._connections]
        answers = yield from self._ask(prices, is_exact=True)
        return self._regret_of(clearing, answers)

    def _probe(self, clearing: Clearing) -> Asking[None]:
        slots = clearing.price.shape[1]
        yield from self._ask([Prices.for_energy(np.zeros(slots))] * len(self._cuts), is_exact=True)
        usual_price = float(np.median(np.abs(clearing.price)))
        price = max(
            PROBE_OVER_PRICE * usual_price, LEAST_PROBE_PRICE_UNITS * self._system.price_unit
        )
        end = monotonic() + PROBES_SHARE_OF_TIME * (self._deadline - monotonic())
        probes = probe(self._cuts, slots, price)
        with suppress(StopIteration):
            inquiry = next(probes)
            while monotonic() < end:
                self._report(self._gap())
                answers = yield inquiry
                inquiry = probes.send(answers)
