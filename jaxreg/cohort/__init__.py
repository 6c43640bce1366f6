"""Many pairs: batches in memory, cohorts of files, group templates and time series."""

from jaxreg.cohort.motion import Motion, correct_motion
from jaxreg.cohort.run import register_cohort
from jaxreg.cohort.subjects import Subject, read_subjects
from jaxreg.cohort.template import Template, build_template

__all__ = ["Motion", "Subject", "Template", "build_template", "correct_motion", "read_subjects", "register_cohort"]
