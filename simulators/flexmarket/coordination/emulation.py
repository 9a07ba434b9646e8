"""`one-shot` on a nodal market: the operator runs the price rounds alone, on a census.

One price cannot choose among tied schedules, so the single signal that follows holds the
rounds' prices and their weights.
"""

from __future__ import annotations

from flexmarket.coordination import equilibrium
from flexmarket.coordination.scheme import Agreement, Negotiation, Scheme, Talk, converse
from flexmarket.devices.census import Census


def negotiate(talk: Negotiation) -> Talk[Agreement]:
    answers = yield from talk.ask_all([{"kind": "census"}] * len(talk.setting.buses))
    censuses = [Census.from_message(answer) for answer in answers]
    return converse(
        equilibrium.negotiate(talk),
        lambda index, signal: censuses[index].totals(signal["rule"]).to_message(),
    )


EMULATION = Scheme(negotiate, {"census": lambda agent, _: agent.group.census.to_message()})
