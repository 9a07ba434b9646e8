"""What devices went without, in words: energy, hot water, comfort and solar output."""

from __future__ import annotations

from collections.abc import Iterator

from flexmarket.arrays import Summary

# Two schemes whose shortfalls differ by less than this have met the same need.
SAME_WITHIN = 0.05
_COMPARED = {
    "missed_heat_kwh": "kWh of hot water come late",
    "missed_draw_kwh": "kWh are lacking in the stores",
    "missed_comfort_c_h": "°C·h of comfort are missed",
}


def shortfalls(name: str, fleet: Summary) -> Iterator[str]:
    """A sentence for each need that one fleet did not meet."""
    yield from _unmet_energy(name, fleet)
    if degree_hours := fleet.get("missed_comfort_c_h"):
        yield (
            f"{name}: buildings were outside their comfort band for {degree_hours:,.4g} °C·h "
            f"in all, by up to {fleet['max_missed_comfort_c']:.3g} °C."
        )
    if degree_hours := fleet.get("drift_c_h"):
        yield (
            f"{name}: buildings drifted out of their comfort band for {degree_hours:,.4g} °C·h, on "
            "the side on which their heat pumps cannot act. That is not counted as missed comfort."
        )
    if heat_kwh := fleet.get("missed_heat_kwh"):
        yield f"{name}: tanks ran empty, and {heat_kwh:,.1f} kWh of hot water came late."
    if draw_kwh := fleet.get("missed_draw_kwh"):
        yield f"{name}: stores fell below their least level, by {draw_kwh:,.1f} kWh in all."
    curtailed_kwh = fleet.get("curtailed_kwh", 0.0)
    if "site" in fleet and curtailed_kwh > SAME_WITHIN:
        yield (
            f"{name}: {curtailed_kwh:,.1f} kWh of solar energy were curtailed. The export limit of "
            f"{fleet['site']} left no room for them, or exports did not pay."
        )


def other_shortfalls(summary: Summary, scheme: str) -> Iterator[str]:
    """The needs that a compared scheme meets differently. Its costs then do not quite compare."""
    other = summary["compared"][scheme]
    for site, theirs in other.get("sites", {}).items():
        # Named even if it equals the run's own, since silence would suggest that all is delivered.
        if max(theirs["unmet_kwh"], summary["sites"][site]["unmet_kwh"]) > SAME_WITHIN:
            yield f"Under {scheme}, {theirs['unmet_kwh']:,.1f} kWh are not delivered at {site}."
    for name, theirs in other["fleets"].items():
        own = summary["fleets"][name]
        if "site" not in own and _differ(theirs, own, "unmet_kwh"):
            yield f"Under {scheme}, {theirs['unmet_kwh']:,.1f} kWh are not delivered to {name}."
        for key, words in _COMPARED.items():
            if _differ(theirs, own, key):
                yield f"Under {scheme}, {theirs[key]:,.1f} {words} for {name}."


def _differ(one: Summary, other: Summary, key: str) -> bool:
    return key in one and key in other and abs(one[key] - other[key]) > SAME_WITHIN


def _unmet_energy(name: str, fleet: Summary) -> Iterator[str]:
    unmet_kwh = fleet["unmet_kwh"]
    has_stays = "stays_cut_at_an_end" in fleet
    if "site" in fleet:
        if unmet_kwh and has_stays:
            yield (
                f"{name}: {unmet_kwh:,.1f} kWh were not delivered. The limits of "
                f"{fleet['site']}, or the devices' stays, left no room for them."
            )
        elif unmet_kwh:
            yield (
                f"{name}: {unmet_kwh:,.1f} kWh were not delivered, so the devices end the run "
                f"short of their first state. The limits of {fleet['site']}, or their own power, "
                "left no room for more."
            )
        return
    missed_kwh = fleet.get("missed_kwh", 0.0)
    rest_kwh = unmet_kwh - missed_kwh
    if rest_kwh > 1e-9 * missed_kwh:
        if has_stays or fleet.get("kind") == "density":
            yield f"{name}: {rest_kwh:,.1f} kWh do not fit into the stays, and are unmet."
        else:
            yield (
                f"{name}: {rest_kwh:,.1f} kWh are unmet, because the devices could not return to "
                "their first state by the run's end."
            )
    if missed_kwh:
        yield f"{name}: {missed_kwh:,.1f} kWh were missed through events."
