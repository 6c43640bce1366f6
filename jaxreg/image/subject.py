"""All that is known of one subject: its image, other contrasts and labels, on one grid."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

Form = TypeVar("Form")


class Subject(NamedTuple, Generic[Form]):
    """One of the two subjects, as `Image`s, as `Volume`s or as `LevelImage`s."""

    image: Form
    others: tuple[Form, ...] = ()
    labels: Form | None = None

    def map(self, intensities: Callable[[Form], Any], labels: Callable[[Form], Any] | None = None) -> "Subject[Any]":
        """Apply a function to each image, and the same or another to the labels."""
        new = None if self.labels is None else (labels or intensities)(self.labels)
        return Subject(intensities(self.image), tuple(map(intensities, self.others)), new)
