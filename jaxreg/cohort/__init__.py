"""Many pairs: batches in memory, cohorts of files, group templates and time series."""

from jaxreg.cohort.motion import Motion, correct_motion
from jaxreg.cohort.run import register_cohort
from jaxreg.cohort.segmentation import segment
from jaxreg.cohort.series.stack import align_group
from jaxreg.cohort.series.tracking import Tracker
from jaxreg.cohort.subjects import Subject, read_subjects
from jaxreg.cohort.template.folder import write_template
from jaxreg.cohort.template.memory import Template, build_template

__all__ = [
    "Motion",
    "Subject",
    "Template",
    "Tracker",
    "align_group",
    "build_template",
    "correct_motion",
    "read_subjects",
    "register_cohort",
    "segment",
    "write_template",
]
