"""Finds the keys of a scenario that cannot affect its run, and words a remark on each.

`written` lists the keys that the user wrote. `catalogue` gives each key the `conditions` under
which it counts, and `remarks` reports the first of them that fails.
"""
