"""A simulator's state as bytes: arrays and JSON, never pickles."""

from __future__ import annotations

import base64
import io
import json
from typing import Any

import numpy as np

from flexmarket.arrays import State
from flexmarket.protocol.wire import Json


def encode(state: object) -> bytes:
    """The state as an .npz archive. Its `tree` is JSON, which refers to the arrays by name."""
    arrays: State = {}

    def set_aside(value: np.ndarray | np.generic) -> object:
        if isinstance(value, np.generic):
            return value.item()
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"__array__": name}

    tree = json.dumps(state, default=set_aside).encode()
    packed = io.BytesIO()
    np.savez(packed, tree=np.frombuffer(tree, np.uint8), **arrays)
    return packed.getvalue()


def as_text(packed: bytes) -> str:
    """An encoded state, so that it crosses a socket."""
    return base64.b64encode(packed).decode()


def as_bytes(packed: bytes | str) -> bytes:
    """An encoded state, whether it came as text or not."""
    return base64.b64decode(packed) if isinstance(packed, str) else packed


def decode(packed: bytes | str) -> Any:
    """The state that `encode` was given, with lists in place of tuples."""
    with np.load(io.BytesIO(as_bytes(packed)), allow_pickle=False) as arrays:

        def put_back(entry: Json) -> object:
            return arrays[entry["__array__"]] if "__array__" in entry else entry

        return json.loads(arrays["tree"].tobytes(), object_hook=put_back)
