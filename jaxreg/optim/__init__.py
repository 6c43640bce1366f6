"""Optimisers over pytrees. This package imports nothing else from jaxreg, and is useful alone."""

from jaxreg.optim.bfgs import BFGS
from jaxreg.optim.descent import Descent, GaussNewton
from jaxreg.optim.driver import Optax
from jaxreg.optim.estimation import displacement_preconditioner, displacement_step, jacobi_preconditioner, noise_factor
from jaxreg.optim.lagrangian import AugmentedLagrangian
from jaxreg.optim.lbfgs import LBFGS
from jaxreg.optim.nesterov import Nesterov, nesterov_1983, nesterov_constant_1, nesterov_constant_2, nesterov_general
from jaxreg.optim.preconditioners import (
    Fisher,
    GaussianKernel,
    Hilbert,
    Identity,
    Jacobi,
    Levenberg,
    Majorizer,
    Marquardt,
    Natural,
    Newton,
)
from jaxreg.optim.problem import Optimizer, Problem, Solution, Stop, Trace
from jaxreg.optim.sensitivity import DenseSensitivity
from jaxreg.optim.stepping import preconditioned_sgd, scale_by_adaptive_time, scale_by_preconditioner
from jaxreg.optim.stochastic import FASGD, FPSGD, AdaGrad, HessianPSGD, JacobiPSGD
from jaxreg.optim.stopping import Stopping

__all__ = [
    "BFGS",
    "FASGD",
    "FPSGD",
    "LBFGS",
    "AdaGrad",
    "AugmentedLagrangian",
    "DenseSensitivity",
    "Descent",
    "Fisher",
    "GaussNewton",
    "GaussianKernel",
    "HessianPSGD",
    "Hilbert",
    "Identity",
    "Jacobi",
    "JacobiPSGD",
    "Levenberg",
    "Majorizer",
    "Marquardt",
    "Natural",
    "Nesterov",
    "Newton",
    "Optax",
    "Optimizer",
    "Problem",
    "Solution",
    "Stop",
    "Stopping",
    "Trace",
    "displacement_preconditioner",
    "displacement_step",
    "jacobi_preconditioner",
    "nesterov_1983",
    "nesterov_constant_1",
    "nesterov_constant_2",
    "nesterov_general",
    "noise_factor",
    "preconditioned_sgd",
    "scale_by_adaptive_time",
    "scale_by_preconditioner",
]
