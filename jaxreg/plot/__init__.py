"""Pictures, as matplotlib figures. Needs the `plot` extra.

Volumes are cut along the world's axes, in the radiological convention: the subject's right is on the left. A figure
shows itself in a notebook; elsewhere call its `savefig`.
"""

from jaxreg.plot.figures import compare, convergence, grid, jacobian, report, views
from jaxreg.plot.series import motion

__all__ = ["compare", "convergence", "grid", "jacobian", "motion", "report", "views"]
