"""The gap is measured against each kind's best response, so a user's own is put to the test."""

from __future__ import annotations

import numpy as np

from flexmarket.aggregators.bills import invoice
from flexmarket.arrays import Floats
from flexmarket.devices import Constraints, DeviceKind, Trajectory
from flexmarket.errors import FlexmarketError
from flexmarket.protocol.quantities import FLAT, Prices

# A bill may be below the least by this share of their sizes. It leaves room for a solver's error.
TOLERANCE = 1e-4


def audit_best_response(
    kind: DeviceKind, tasks: Constraints, prices: Prices, least: Floats, final_bills: Floats
) -> None:
    """Raise FlexmarketError if one of the kind's own schedules clearly beats the `least` bills."""
    if kind.best_response.__module__.startswith("flexmarket."):
        return

    def flat(chunk: Constraints, _: slice) -> Trajectory:
        return kind.simulate(chunk, kind.baseline(chunk, FLAT.baseline))

    def opposite(chunk: Constraints, _: slice) -> Trajectory:
        turned = prices.with_price(2 * prices.price.mean() - prices.price)
        return kind.simulate(chunk, kind.best_response(chunk, turned))

    rivals = {
        "its final schedule": final_bills,
        "its flat baseline": invoice(tasks, flat, prices).bills,
        "its response to other prices": invoice(tasks, opposite, prices).bills,
    }
    sizes = np.abs([least, *rivals.values()]).max(axis=0, initial=0.0)
    for rival, bills in rivals.items():
        # Written so that NaN fails too.
        wrong = ~(bills >= least - TOLERANCE * sizes - 1e-9)
        if wrong.any():
            row = int(wrong.argmax())
            raise FlexmarketError(
                f"{type(kind).__name__}.best_response is not the best, so the gap would be false. "
                f"From slot {tasks.window.start} on, it costs a device {least[row]:.6g}, "
                f"but {rival} costs {bills[row]:.6g}. Correct it, or derive the kind from "
                "flexmarket.StorageDevice."
            )
