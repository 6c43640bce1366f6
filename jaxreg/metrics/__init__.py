"""Measures of how badly a warped image matches the fixed one."""

from jaxreg.metrics.base import Metric
from jaxreg.metrics.landmarks import Landmarks
from jaxreg.metrics.lncc import LNCC
from jaxreg.metrics.mi import MI
from jaxreg.metrics.mind import MIND
from jaxreg.metrics.ncc import NCC
from jaxreg.metrics.ngf import NGF
from jaxreg.metrics.ssd import SSD

__all__ = ["LNCC", "MI", "MIND", "NCC", "NGF", "SSD", "Landmarks", "Metric"]
