"""How much memory a plan takes, from its shapes."""

import math

from jaxreg.planning.plan import Plan

_VOXEL = 20
"""The bytes of each value of both images, with the copies that preparing them makes."""
_SAMPLE = 100
"""Those of each value that a level samples on a grid."""
_PARAMETER = 100
"""Those of each parameter, with the optimiser's history."""


def peak_memory(plan: Plan, channels: int) -> int:
    """Return about how many bytes a plain call takes, besides the caller's images."""
    images, levels = _VOXEL * channels * (math.prod(plan.fixed.shape) + math.prod(plan.moving.shape)), [0]
    for level in (level for stage in plan.levels for level in stage):
        lattices = 1 + (max(level.strides) > 1)
        samples = lattices * math.prod(plan.fixed.shape) // math.prod(level.fixed + level.strides)
        finer = math.prod(level.zoom or (0,)) * math.prod(plan.moving.shape) // math.prod(level.moving)
        parameters = 0 if level.grid is None else len(level.fixed) * math.prod(level.grid.counts)
        levels.append(channels * (_SAMPLE * samples + 8 * finer) + _PARAMETER * parameters)
    return images + max(*levels, 0 if plan.midpoint is None else peak_memory(plan.midpoint, channels))
