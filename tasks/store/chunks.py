"""One array of a Zarr v3 store, read and written as plain files.

zarr's own library takes some milliseconds to make, open or write an array, however small, and a feeder has about
eighty. So runs use this instead. It knows the one encoding that we write, and the tests hold it against the library.
"""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numcodecs  # type: ignore[import-untyped]
import numpy as np

LEVEL = 1
TEXT, PACKED, CHECKED = numcodecs.VLenUTF8(), numcodecs.Zstd(LEVEL), numcodecs.CRC32C()
CONSTANT_BYTES = 512  # a chunk of one value packs into fewer

Metadata = dict[str, Any]
Key = int | slice | tuple[int | slice, ...]


def _as_json(fill: Any) -> Any:
    """Zarr spells NaN and the infinities as Python's JSON does, but as text."""
    return json.dumps(fill) if isinstance(fill, float) and not math.isfinite(fill) else fill


def array_metadata(
    shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype, blank: Any, dims: tuple[Any, ...], attrs: Any
) -> Metadata:
    as_bytes = {"name": "bytes"} | ({"configuration": {"endian": "little"}} if dtype.itemsize > 1 else {})
    return {
        "shape": shape,
        "data_type": "string" if dtype.hasobject else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": _as_json(blank),
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if dtype.hasobject else as_bytes,
            {"name": "zstd", "configuration": {"level": LEVEL, "checksum": False}},
            {"name": "crc32c"},
        ],
        "attributes": attrs,
        "dimension_names": dims,
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


@dataclass
class Chunks:
    """It is indexed by whole numbers and slices. A chunk that was never written holds the fill value."""

    folder: Path
    metadata: Metadata
    spoilt: Callable[[str], Exception]  # the error for a chunk, by its key, that fails its checksum

    def __post_init__(self) -> None:
        self.shape = tuple(self.metadata["shape"])
        self._chunk = tuple(self.metadata["chunk_grid"]["configuration"]["chunk_shape"])
        kind = self.metadata["data_type"]
        self.dtype = np.dtype(object) if kind == "string" else np.dtype(kind).newbyteorder("<")

    def __getitem__(self, key: Key) -> np.ndarray:
        spans, dropped = self._spans(key)
        values = np.empty([max(span.stop - span.start, 0) for span in spans], self.dtype)
        for name, inside, outside in self._overlaps(spans):
            values[outside] = self._read(name)[inside]
        return values[tuple(slice(None, None, span.step) for span in spans)].squeeze(dropped)

    def __setitem__(self, key: Key, given: Any) -> None:
        spans, dropped = self._spans(key)
        assert all(span.step == 1 for span in spans)
        shape = [len(span) for axis, span in enumerate(spans) if axis not in dropped]
        values = np.expand_dims(np.broadcast_to(np.asarray(given, self.dtype), shape), dropped)
        if values.size:
            self.folder.mkdir(exist_ok=True)
        for name, inside, outside in self._overlaps(spans):
            if (chunk := values[outside]).shape != self._chunk:
                chunk = (self._blank() if self._fills(name, inside) else self._read(name)).copy()
                chunk[inside] = values[outside]
            plain = TEXT.encode(chunk.ravel()) if self.dtype.hasobject else np.ascontiguousarray(chunk)
            (self.folder / name).write_bytes(CHECKED.encode(PACKED.encode(plain)))

    def fold(self) -> bool:
        """If all its numbers are alike, make that the fill value, which needs no file. Whether it has none now."""
        parts = list(self._overlaps(self._spans(())[0]))
        files = [file for name, _, _ in parts if (file := self.folder / name).exists()]
        if not files or any(file.stat().st_size > CONSTANT_BYTES for file in files):
            return not files
        first = self._read(parts[0][0]).flat[0]
        values = (self._read(name)[inside] for name, inside, _ in parts)
        if not all((one == first if first == first else one != one).all() for one in values):
            return False
        for file in files:
            file.unlink()
        self.folder.rmdir()
        self.metadata["fill_value"] = _as_json(first.item())
        return True

    def _fills(self, name: str, inside: tuple[slice, ...]) -> bool:
        """Whether this part of a chunk is all of it that lies within the array."""
        axes = zip(map(int, name.split(".")[1:]), inside, self._chunk, self.shape, strict=True)
        return all(part == slice(0, min(size, length - number * size)) for number, part, size, length in axes)

    def _blank(self) -> np.ndarray:
        return np.broadcast_to(np.array(self.metadata["fill_value"], self.dtype), self._chunk)

    def _read(self, name: str) -> np.ndarray:
        try:
            stored = (self.folder / name).read_bytes()
        except FileNotFoundError:
            return self._blank()
        try:
            plain = PACKED.decode(CHECKED.decode(stored))
            values = TEXT.decode(plain) if self.dtype.hasobject else np.frombuffer(plain, self.dtype)
            return values.reshape(self._chunk)
        except (RuntimeError, ValueError, MemoryError):
            raise self.spoilt(f"{self.folder.name}/{name}") from None

    def _spans(self, key: Key) -> tuple[list[range], tuple[int, ...]]:
        """What is taken along each axis, and the axes that a whole number drops."""
        given = key if isinstance(key, tuple) else (key,)
        given += (slice(None),) * (len(self.shape) - len(given))
        taken = [range(size)[one] for size, one in zip(self.shape, given, strict=True)]
        dropped = tuple(axis for axis, one in enumerate(taken) if isinstance(one, int))
        return [range(one, one + 1) if isinstance(one, int) else one for one in taken], dropped

    def _overlaps(self, spans: list[range]) -> Iterator[tuple[str, tuple[slice, ...], tuple[slice, ...]]]:
        """Each chunk that the spans touch: its name, and what they share, as a part of it and as a part of them."""
        axes = []
        for span, size in zip(spans, self._chunk, strict=True):
            edges = range(span.start // size * size, span.stop, size) if span else ()
            shared = [(edge, max(edge, span.start), min(edge + size, span.stop)) for edge in edges]
            axes.append(
                [
                    (edge // size, slice(a - edge, b - edge), slice(a - span.start, b - span.start))
                    for edge, a, b in shared
                ]
            )
        for place in product(*axes):
            name = ".".join(["c", *(str(axis[0]) for axis in place)])
            yield name, tuple(axis[1] for axis in place), tuple(axis[2] for axis in place)
