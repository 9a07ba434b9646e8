"""When the parts of a run save their states, and what a checkpoint calls each."""

from __future__ import annotations

from flexmarket.scenario.build import RunBuilder

MARKET = "market"


def fleet_key(fleet: str, share: int) -> str:
    """Also the name of its simulator. The results take a fleet's shares in the order of those."""
    return f"fleet {fleet}_{share:04}" if share else f"fleet {fleet}"


def is_checkpoint(builder: RunBuilder, slot: int) -> bool:
    """Whether to save after this slot. All parts have to agree, so it does not go by the clock."""
    horizon = builder.horizon
    if not horizon.is_receding or slot + 1 == horizon.slots:
        return False
    # The search for a commitment is the slow step, so each window is saved before the next.
    searches = getattr(builder.market, "commitment", None) == "optimal"
    every_slots = horizon.every_slots if searches else horizon.slots_per_checkpoint
    return (slot + 1) % every_slots == 0
