"""Tables that grow on disk as the run goes, in parts that are joined at its end."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

ROWS_AT_ONCE = 1 << 17
SAMPLE_ROWS = 1000


class Spool:
    """Appends rows to Parquet files. A checkpoint finishes the open part of every table."""

    def __init__(self, folder: Path, parts: dict[str, int] | None = None) -> None:
        """`parts` counts each table's finished parts; any later ones are written over."""
        self._folder = folder
        self.parts = dict(parts or {})
        self._writers: dict[str, pq.ParquetWriter] = {}

    def add(self, name: str, table: pa.Table) -> None:
        if name in self._writers and self._writers[name].schema != table.schema:
            self._finish(name)
        if name not in self._writers:
            path = part_path(self._folder, name, self.parts.get(name, 0))
            # A part of an earlier try may be linked to a published file.
            path.unlink(missing_ok=True)
            self._writers[name] = pq.ParquetWriter(path, table.schema, **_encodings(table))
        self._writers[name].write_table(table)

    def finish_parts(self) -> list[Path]:
        """Close the open parts, and return their files."""
        return [self._finish(name) for name in list(self._writers)]

    def abandon(self) -> None:
        while self._writers:
            _, writer = self._writers.popitem()
            with suppress(OSError):
                writer.close()

    def join(self, name: str, target: Path) -> None:
        """Join a table's parts into one file. Columns that a part lacks are left empty there."""
        paths = [part_path(self._folder, name, part) for part in range(self.parts[name])]
        if len(paths) == 1:
            try:
                os.link(paths[0], target)
            except OSError:
                shutil.copyfile(paths[0], target)
            return
        schemas = [pq.read_schema(path) for path in paths]
        empty = pa.unify_schemas(schemas, promote_options="permissive").empty_table()
        first_rows = pq.ParquetFile(paths[0]).iter_batches(SAMPLE_ROWS, use_threads=False)
        sample = pa.table(next(first_rows, empty))
        with pq.ParquetWriter(target, empty.schema, **_encodings(sample)) as writer:
            for tables in _in_batches(paths):
                writer.write_table(pa.concat_tables([empty, *tables], promote_options="permissive"))

    def _finish(self, name: str) -> Path:
        self._writers.pop(name).close()
        part = self.parts.get(name, 0)
        self.parts[name] = part + 1
        return part_path(self._folder, name, part)


def part_path(folder: Path, name: str, part: int) -> Path:
    """The file of one part of a table."""
    return folder / f"{name}-{part:06}.parquet"


def _in_batches(paths: list[Path]) -> Iterator[list[pa.Table]]:
    """The files' rows, about `ROWS_AT_ONCE` at a time."""
    tables = []
    rows = 0
    for part in map(pq.ParquetFile, paths):
        for batch in part.iter_batches(ROWS_AT_ONCE, use_threads=False):
            tables.append(pa.table(batch))
            rows += len(batch)
            if rows >= ROWS_AT_ONCE:
                yield tables
                tables = []
                rows = 0
    if tables:
        yield tables


def _encodings(table: pa.Table) -> dict[str, object]:
    """Parquet's options for a table. Trying to compress distinct real numbers only costs time."""
    sample = table.slice(0, SAMPLE_ROWS)
    repeating = [name for name in table.column_names if len(sample[name].unique()) < 500]
    compression = {
        field.name: "none" if field.type == pa.float64() else "snappy" for field in table.schema
    }
    return {"use_dictionary": repeating, "compression": compression, "write_statistics": False}
