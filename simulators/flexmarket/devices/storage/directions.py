"""The choices of a storage device that cannot be mixed: charge or discharge, and on or off.

Once they are made, the device is convex again, and the rounds can go on with it.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints
from flexmarket.devices.storage.best_response import Directions
from flexmarket.devices.storage.model import Row, StorageModel, row_of

# At a net price below this, wasting energy costs nothing that the solver could see.
NEARLY_FREE = 1e-4
_DUST = 1e-7
# Multiples of these spread evenly between 0 and 1, so that rows do not all round the same way.
_PER_ROW = 0.6180339887498949
_PER_SLOT = 0.7548776662466927


@njit(cache=True, nogil=True)
def choose_directions(
    model: StorageModel, power: Floats, net_price: Floats, keys: Ints
) -> Directions:
    """The directions for `best_power` that keep the rows' sum near to that of a mixed `power`."""
    direction = np.zeros(power.shape, np.int8)
    for row in range(len(power)):
        own = row_of(model, row)
        offset = ((abs(keys[row]) + 1) * _PER_ROW) % 1
        if own.discharge_limit > 0 and own.charge_gain < own.discharge_drain:
            _take_turns(own, power[row], net_price, offset, direction[row])
        if own.min_power > 0:
            _switch(own, power[row], offset, direction[row])
    return direction


@njit(cache=True, nogil=True)
def _take_turns(
    own: Row, power: Floats, net_price: Floats, offset: float, direction: Directions
) -> None:
    """Where waste pays, the convex hull charges for part of the slot and discharges for the rest.

    Whole slots take those shares' place, and the rounding error is carried along.
    """
    fall = own.discharge_limit * own.discharge_drain
    carried = offset
    for slot in range(own.first_slot, own.end_slot):
        gained = (net_price[slot] - NEARLY_FREE) * (own.charge_gain - own.discharge_drain)
        if gained >= own.wear_cost * own.charge_gain:
            change = power[slot] * (own.charge_gain if power[slot] > 0 else own.discharge_drain)
            carried += (change + fall) / (own.charge_gain + fall)
            # Where waste is only free, the mix's own direction is as good as any.
            charges = carried >= 1 if net_price[slot] < -NEARLY_FREE else change >= 0
            direction[slot] = 1 if charges else -1
            carried = min(max(carried - charges, 0.0), 1.0)


@njit(cache=True, nogil=True)
def _switch(own: Row, power: Floats, offset: float, direction: Directions) -> None:
    """A slot below the minimum power is on with the probability power / minimum.

    As many are on as can take the row's energy between the minimum and the rating.
    """
    slots = np.arange(own.first_slot, own.end_slot)
    charged = np.maximum(power[slots], 0.0)
    chance = np.minimum(charged / own.min_power, 1.0)
    energy = charged.sum()
    count = min(np.floor(chance.sum() + offset), np.floor(energy / own.min_power + _DUST))
    count = max(count, np.ceil(energy - _DUST))
    # Pareto sampling: the slots with the least odds ratio are taken.
    draw = (offset * (1 + slots) + slots * _PER_SLOT) % 1 * (1 - 2 * _DUST) + _DUST
    odds = draw / (1 - draw) * (1 + _DUST - chance) / (chance + _DUST**2)
    direction[slots] = -2
    direction[slots[np.argsort(odds)[: int(count)]]] = 2
