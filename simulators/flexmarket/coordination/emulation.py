"""`one-shot` on a nodal market: the operator runs the price rounds alone, on a census.

One price cannot choose among tied schedules, so the single signal that follows holds the
rounds' prices and their weights.
"""

from __future__ import annotations

from dataclasses import replace

from flexmarket.coordination import equilibrium
from flexmarket.coordination.agent import Handler
from flexmarket.coordination.scheme import Agreement, Negotiation, Scheme, Talk, converse
from flexmarket.devices.census import Census


def take_census(talk: Negotiation) -> Talk[list[Census]]:
    answers = yield from talk.ask_each({"kind": "census"})
    return [Census.from_message(answer) for answer in answers]


def negotiate(talk: Negotiation) -> Talk[Agreement]:
    censuses = yield from take_census(talk)
    agreement = converse(
        equilibrium.negotiate(talk),
        lambda index, signal: censuses[index].totals(signal["rule"]).to_message(),
    )
    # Each participant's census, and its signal.
    return replace(agreement, findings={"messages": 2 * len(censuses)})


CENSUS_HANDLERS: dict[str, Handler] = {"census": lambda agent, _: agent.group.census.to_message()}
EMULATION = Scheme(negotiate, CENSUS_HANDLERS)
