"""Optimisers over pytrees. This package imports nothing else from jaxreg, and is useful alone."""

from jaxreg.optim.descent import Descent, GaussNewton
from jaxreg.optim.lagrangian import AugmentedLagrangian, ConstrainedSolution
from jaxreg.optim.lbfgs import LBFGS
from jaxreg.optim.preconditioners import *
from jaxreg.optim.problem import Curvature, LocalModel, Optimizer, Problem, Solution, Stop, Trace
from jaxreg.optim.stopping import Stopping
