"""The families of real pairs, and how one result is scored, whichever tool made it."""

import fnmatch

import numpy as np
from nibabel.affines import apply_affine

import jaxreg
from bench import common
from jaxreg.transforms import Transform

Case = dict[str, str]

FAMILIES = {
    "lung": "lung CT",
    "lung-masked": "lung CT, with a mask",
    "liver": "breathing liver MR",
    "brain": "two people's brains",
    "ibsr": "two people's brains, three tissues",
    "hippocampus": "two people's hippocampi",
    "contrast-rigid": "T1 to T2 or PD, rigid",
    "contrast-affine": "T1 to T2 or PD, affine",
    "contrast-bspline": "T1 to T2 or PD, deformed",
    "oasis": "two people's brains, 35 labels",
    "acdc": "a heart's two phases",
    "btcv": "two people's abdominal CT",
    "chaos": "two people's abdominal MR",
    "mrct": "one's abdominal MR to another's CT",
    "resect": "ultrasound to MR",
    "histology": "sections in different stains",
    "retina": "two kinds of retinal photograph",
    "dirlab": "lung CT at inhale and exhale",
    "mscmr": "two cardiac MR sequences",
    "jsrt": "two people's chest radiographs",
    "ceph": "two people's skull radiographs",
    "camus": "an echocardiogram's two phases",
    "mrpet": "slices of MR and PET, rigid",
    "shg": "second-harmonic to stained sections",
    "cortex": "serial sections of cortex",
}
LEFT_OUT_OF_THE_START = ("ibsr", "mscmr", "cortex")
FOR_THE_WEIGHTS = ("lung", "dirlab", "liver", "contrast-bspline", "acdc", "mscmr", "camus", "hippocampus", "oasis")
FOR_THE_WEIGHTS += ("chaos", "btcv", "mrct", "histology", "cortex")
LEFT_OUT_OF_THE_EFFORT = ("lung-masked", "ibsr", "oasis", "contrast-rigid", "contrast-affine", "resect", "retina")
LEFT_OUT_OF_THE_EFFORT += ("mrpet", "shg")
LEAST_DICE = 0.5
"""Below it, most of a structure lies outside its counterpart."""


def members(family: str) -> dict[str, Case]:
    """Return the cases that match a name or a pattern, or else those whose names begin with it."""
    listed = common.cases() | common.cases("wide") | common.cases("further")
    return {name: listed[name] for name in fnmatch.filter(listed, family) or fnmatch.filter(listed, f"{family}-*")}


def greatest_error(case: Case, fixed: jaxreg.Image, moving: jaxreg.Image) -> float:
    """Return the landmark error above which a result has failed: twice that of the best affine, plus a voxel."""
    best = common.best_affine_error(*common.landmarks(case, fixed, moving))
    return float(2 * best + fixed.spacing.mean()) / common.unit(moving)


def voxel_points(like: jaxreg.Image) -> np.ndarray:
    return apply_affine(like.affine, np.moveaxis(np.indices(like.shape, np.float32), 0, -1))


def volumes_by_differences(positions: np.ndarray, like: jaxreg.Image) -> np.ndarray:
    """Return det J from where each voxel goes, by central differences, as other tools measure it."""
    return np.linalg.det(np.stack(np.gradient(positions, axis=range(like.ndim)), -1)) / np.linalg.det(like.affine)


def score(case: Case, transform: Transform | None) -> dict[str, str | float | bool]:
    """Score a result. Where a tool gave none, the pair has failed, and is scored as its headers place it."""
    fixed, moving = (jaxreg.load_image(case[role]) for role in ("fixed", "moving"))
    accuracy = common.accuracy(case, transform or jaxreg.transforms.Affine.identity(fixed.ndim))
    if "landmarks" in case:
        measure, good = "px" if fixed.ndim == 2 else "mm", accuracy <= greatest_error(case, fixed, moving)
    else:
        measure, good = "Dice", accuracy >= LEAST_DICE
    row: dict[str, str | float | bool] = {"measure": measure, "accuracy": accuracy}
    if transform is None:
        return row | {"failed": True}
    inner = (slice(1, -1),) * fixed.ndim
    volumes = np.asarray(jaxreg.jacobian_determinant(transform, fixed).data)[inner]
    positions = np.asarray(transform(np.float32(voxel_points(fixed))))
    folds = volumes.min() <= 0 or volumes_by_differences(positions, fixed)[inner].min() <= 0
    return row | {"failed": not good, "folds": bool(folds), "roughness": float(np.log(volumes.clip(1e-3)).std())}
