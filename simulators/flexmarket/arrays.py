"""Names for the array types used throughout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Index = np.uint64
"""In a kernel, an unsigned index spares the test for one that counts from the end."""
Column = NDArray[Any]
"""An array whose type depends on the column."""
Columns = dict[str, Any]
"""A table's columns by name, as lists or arrays."""
Rows = dict[str, Columns]
"""Some rows of each of several tables, by the table's name."""
State = dict[str, Any]
"""What a checkpoint holds: arrays and plain data, nested."""
Summary = Mapping[str, Any]
"""A parsed summary.json, or one of the objects in it."""
