"""A weighted vote among label maps on one grid, which holds none of them."""

import numpy as np

from jaxreg.image.labels import Box, each_label


class Ballot:
    """The votes for each label, within the box that has any. So memory grows with neither the maps nor the labels."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.votes: dict[int, tuple[Box, np.ndarray]] = {}
        self.total = np.zeros(shape, np.float32)

    def add(self, labels: np.ndarray, weights: np.ndarray | float) -> None:
        weights = np.broadcast_to(np.asarray(weights, np.float32), self.total.shape)
        self.total += weights
        for name, box, inside in each_label(labels, background=True):
            old, votes = self.votes.get(name) or (box, np.zeros(inside.shape, np.float32))
            new = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(old, box, strict=True))
            votes = np.pad(votes, [(a.start - b.start, b.stop - a.stop) for a, b in zip(old, new, strict=True)])
            within = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, new, strict=True))
            votes[within] += inside * weights[box]
            self.votes[name] = new, votes

    def count(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each voxel's winning label, the least in a tie, and its share. With no vote, they are 0 and NaN."""
        kind = np.result_type(*(np.min_scalar_type(name) for name in (0, *self.votes)))
        winners, most = np.zeros(self.total.shape, kind), np.zeros_like(self.total)
        for name, (box, votes) in sorted(self.votes.items()):
            winners[box][votes > most[box]] = name
            np.maximum(most[box], votes, out=most[box])
        return winners, np.divide(most, self.total, out=np.full_like(most, np.nan), where=self.total > 0)
