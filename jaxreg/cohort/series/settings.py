"""How a series is to be aligned."""

from typing import Any, NamedTuple

from jaxreg.core.names import choose
from jaxreg.image.image import Image
from jaxreg.job import as_bodies
from jaxreg.objective.restrictions import Bodies
from jaxreg.planning.checks import check_stiffness, restriction_fault
from jaxreg.planning.defaults import PRESETS
from jaxreg.planning.settings import stages_in
from jaxreg.planning.stage import Stage, axes_named
from jaxreg.transforms.affine import FAMILIES

GROUP = "group"


class Settings(NamedTuple):
    """The fields up to `keep_rigid` are as for `register`, and `cyclic` and `sections` as for `correct_motion`."""

    model: Any = "rigid"
    metric: Any = None
    optimizer: Any = None
    preset: str = "default"
    stiffness: Any = 1.0
    detect_padding: bool = True
    mirror: bool = False
    along: str | None = None
    keep_rigid: Bodies | None = None
    cyclic: bool = False
    sections: bool = False

    def checked(self, like: Image) -> "Settings":
        """Read `along` and `keep_rigid` for frames on the grid of an image, and refuse what cannot run."""
        own = self._replace(along=axes_named(self.along), keep_rigid=as_bodies(self.keep_rigid, like))
        choose("preset", own.preset, PRESETS)
        check_stiffness(own.stiffness)
        if isinstance(own.model, str):
            stage = Stage(own.model, own.metric, own.optimizer, along=own.along, keep_rigid=own.keep_rigid)
            if fault := restriction_fault(stage, like.ndim):
                raise ValueError(fault)
        if own.cyclic and own.sections:
            raise ValueError("A stack of sections has two ends, so it cannot be cyclic.")
        return own

    @property
    def for_a_pair(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name not in ("cyclic", "sections")}

    @property
    def form(self) -> str:
        """The model of the last stage, or "bspline" for one that has no plain stage. A `Search` has a model too."""
        last = self.model if isinstance(self.model, str) else stages_in(self.model)[-1]
        name = last.name if isinstance(last, Stage) else getattr(last, "model", last)
        return name if name in (*FAMILIES, "elastic") else "bspline"
