"""Codes in blocks of byte planes, the layout that a table scan reads."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

BLOCK = 64  # codes; a plane of a block is one cache line


def aligned_zeros(size: int) -> np.ndarray:
    """Return zero bytes that start on a cache line."""
    memory = np.zeros(size + BLOCK, np.uint8)
    return memory[-memory.ctypes.data % BLOCK :][:size]


def as_bitmap(rows: np.ndarray, count: int) -> np.ndarray:
    """Return a uint64 for each block of `count` rows, with the bits of `rows` set."""
    wanted = np.zeros(count + -count % BLOCK, bool)
    wanted[rows] = True
    return np.packbits(wanted, bitorder="little").view("<u8")


def bits_at(bitmap: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return bitmap.view(np.uint8)[rows >> 3] >> (rows & 7) & 1 == 1


@dataclass(frozen=True)
class Planes:
    """Codes in byte planes: byte j of code i is blocks[i // BLOCK, j, i % BLOCK]. Indexing gives plain codes."""

    blocks: np.ndarray
    count: int
    allowed: np.ndarray | None = None  # a uint64 for each block: the codes that a scan may find

    @classmethod
    def of(cls, codes: np.ndarray) -> Planes:
        (count, size), (whole, rest) = codes.shape, divmod(len(codes), BLOCK)
        n_blocks = whole + bool(rest)
        blocks = aligned_zeros(n_blocks * size * BLOCK).reshape(n_blocks, size, BLOCK)
        blocks[:whole] = codes[: whole * BLOCK].reshape(whole, BLOCK, size).transpose(0, 2, 1)
        blocks[whole:, :, :rest] = codes[whole * BLOCK :].T
        return cls(blocks, count)

    @classmethod
    def from_bytes(cls, data: np.ndarray, count: int, size: int) -> Planes:
        """View `data` without a copy. It raises ValueError unless that is the blocks of so many codes."""
        return cls(data.reshape(-(-count // BLOCK), size, BLOCK), count)

    @property
    def data(self) -> np.ndarray:
        return self.blocks.reshape(-1)

    def __len__(self) -> int:
        return self.count

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.blocks.shape[1]

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return the codes of a slice, a mask, or row numbers from 0."""
        if isinstance(rows, slice):
            start, stop, step = rows.indices(self.count)
            if step == 1 and start < stop:
                part = self.blocks[start // BLOCK : -(-stop // BLOCK)].transpose(0, 2, 1)
                codes = np.ascontiguousarray(part).reshape(-1, self.shape[1])
                return codes[start % BLOCK :][: stop - start]
            rows = np.arange(start, stop, step)
        elif rows.dtype == bool:
            return self[:][rows]
        return self.blocks[rows // BLOCK, :, rows % BLOCK]

    def only(self, wanted: np.ndarray) -> Planes:
        """Return the same memory, of which a scan finds only the rows where `wanted` is true."""
        return replace(self, allowed=as_bitmap(np.flatnonzero(wanted), self.count))
