"""NumPy's products with a dense matrix whose entries lie in a band."""

import functools

import numpy as np


class Blocks:
    """A matrix, or a stack of them, cut into `count` blocks of rows. Each leaves out the zeros to its two sides."""

    def __init__(self, matrix: np.ndarray, count: int) -> None:
        self.stack, (self.rows, self.columns) = matrix.shape[:-2], matrix.shape[-2:]
        self.parts = [(slice(None), slice(None))]
        if count > 1:
            ends = np.arange(count + 1) * self.rows // count
            used = np.logical_or.reduceat(matrix.reshape(-1, self.rows, self.columns).any(0), ends[:-1])
            bands = map(slice, used.argmax(1).tolist(), (self.columns - used[:, ::-1].argmax(1)).tolist())
            self.parts = list(zip(map(slice, ends[:-1].tolist(), ends[1:].tolist()), bands, strict=True))
        self.blocks = [np.ascontiguousarray(matrix[..., rows, band]) for rows, band in self.parts]

    @functools.cached_property
    def _transposed(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(block.mT) for block in self.blocks]

    def _empty(self, values: np.ndarray, *last: int) -> np.ndarray:
        stack = (1,) * (values.ndim - 2 - len(self.stack)) + self.stack
        return np.empty((*map(max, stack, values.shape), *last), values.dtype)

    def along_last(self, values: np.ndarray) -> np.ndarray:
        """Return `values @ matrix.mT`."""
        found = self._empty(values, values.shape[-2], self.rows)
        for (rows, band), block in zip(self.parts, self._transposed, strict=True):
            np.matmul(values[..., band], block, out=found[..., rows])
        return found

    def along_middle(self, values: np.ndarray, found: np.ndarray | None = None) -> np.ndarray:
        """Return `matrix @ values`, in `found` if that is given."""
        found = self._empty(values, self.rows, values.shape[-1]) if found is None else found
        for (rows, band), block in zip(self.parts, self.blocks, strict=True):
            np.matmul(block, values[..., band, :], out=found[..., rows, :])
        return found
