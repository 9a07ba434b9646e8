"""A user's cost function, as the devices at one bus call it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.errors import InputError


class FleetFunction:
    """The user's function sees an array with one entry per device of the whole fleet."""

    def __init__(self, function: Callable[..., Any], devices: Ints, count: int, place: str) -> None:
        self._function = function
        self._devices = devices
        self._count = count
        self._place = place

    def __call__(self, devices: Ints, amounts: Floats) -> Floats:
        whole = np.zeros(self._count)
        devices = self._devices[devices]
        whole[devices] = amounts
        try:
            with np.errstate(all="ignore"):
                try:
                    costs = np.asarray(self._function(whole), float).reshape(self._count)
                except (TypeError, ValueError):
                    # It was written for one number at a time.
                    return np.array([float(self._function(x)) for x in amounts.tolist()])
        except Exception as error:
            raise InputError(
                f"{self._place}: the function failed ({type(error).__name__}: {error}); it has to "
                f"turn an array of {self._count:,} amounts into as many costs, or one into one"
            ) from error
        return np.asarray(costs[devices])
