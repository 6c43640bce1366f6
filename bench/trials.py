"""Hard pairs with known answers, made from the real scans with SciPy. A trial's number decides all about it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jaxreg
from bench import common
from jaxreg import Image

Random = np.random.Generator

_SIDE = {2: 320, 3: 84}
_ATLAS = [f"cases/atlas/{name}.nii.gz" for name in ("t1", "t2", "pd")]


class Scans(NamedTuple):
    """What trials are made from.

    Attributes:
        kinds: lists of scans of one kind, which are drawn as often as their `shares` say.
        regions: in 2D and in 3D, groups of scans. Different groups have no anatomy in common.
    """

    kinds: list[list[str]]
    shares: list[float]
    slabs: list[str]
    regions: dict[int, list[list[str]]]


_CT = ["pairs/head2_ct.nii.gz", "cases/lung/baseline.nii.gz", "wide/btcv/02.nii.gz", "wide/mrct/ct13.nii.gz"]
_MR = ["pairs/head1_t1.nii.gz", "pairs/head2_t2.nii.gz", "pairs/subject_t1.nii.gz", "wide/chaos/03.nii.gz"]
_PICTURES = ["wide/histology/kidney_HE.jpg", "wide/histology/lesion3_Ki67.jpg", "fair/HNSP-R.jpg", "fair/MRIhead-R.jpg"]
TUNING = Scans(
    [_ATLAS, _CT, _MR, _PICTURES],
    [0.35, 0.2, 0.2, 0.25],
    [*_ATLAS, *_CT[1:], _MR[2]],
    {
        3: [[*_ATLAS, _CT[0], *_MR[:3]], [_CT[1]], [*_CT[2:], _MR[3]], ["wide/acdc/001_ed.nii.gz"]],
        2: [*([name] for name in _PICTURES), ["wide/retina/027_fixed.png"], ["fair/hands-R.jpg"]],
    },
)
_HEADS = ["cases/ibsr/01.nii.gz", "cases/ibsr/04.nii.gz", "pairs/mni_t1.nii.gz"]
_HEARTS = ["further/mscmr/03_bssfp.nii.gz", "further/mscmr/01_lge.nii.gz"]
_SLICES = [["further/cortex/151507.nii.gz"], ["further/camus/0001_4CH_ED.nii.gz"], ["fair/PET-CT-CT.jpg"]]
HELD_OUT = Scans(
    [_HEADS, _HEARTS, [name for (name,) in _SLICES]], [0.4, 0.25, 0.35], _HEADS, {3: [_HEADS, _HEARTS], 2: _SLICES}
)
"""Families on which nothing that a linear model uses was chosen."""


class Trial(NamedTuple):
    """A result is right if it takes the points, on average, to within the tolerance of their targets.

    Attributes:
        points: None if the images are unrelated, so that every result is wrong.
    """

    fixed: Image
    moving: Image
    model: str
    points: np.ndarray | None = None
    targets: np.ndarray | None = None
    tolerance: float = 0.0

    def miss(self, transform: Callable[[np.ndarray], np.ndarray]) -> float:
        """Return the mean error over the tolerance."""
        if self.points is None:
            return np.inf
        return float(np.linalg.norm(np.asarray(transform(self.points)) - self.targets, axis=1).mean() / self.tolerance)

    def swapped(self) -> "Trial":
        return self._replace(fixed=self.moving, moving=self.fixed, points=self.targets, targets=self.points)


@functools.cache
def _scan(name: str) -> Image:
    """Return a grey scan with the middle of its grid at the origin, blurred to suit the trials' voxels."""
    image = jaxreg.load_image(common.data() / name)
    data, affine = np.asarray(image.data, np.float32).reshape(*image.shape, -1).mean(-1), np.array(image.affine)
    affine[:-1, -1] -= apply_affine(affine, (np.array(image.shape) - 1) / 2)
    footprint = _lengths(image).max() / _SIDE[image.ndim] / image.spacing
    return Image(ndimage.gaussian_filter(data, 0.35 * np.sqrt(np.maximum(footprint**2 - 1, 0))), affine)


def _lengths(image: Image) -> np.ndarray:
    return np.abs(np.asarray(image.affine)[:-1, :-1]) @ image.shape


def _world(image: Image) -> np.ndarray:
    return apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))


def _pose(rng: Random, ndim: int, degrees: float, shift: float) -> np.ndarray:
    """Return a rigid matrix. At 180 degrees, every rotation is as likely as any other."""
    turn = Rotation.random(random_state=rng).as_rotvec() if ndim == 3 else np.array([0, 0, rng.uniform(-np.pi, np.pi)])
    linear = Rotation.from_rotvec(turn * degrees / 180).as_matrix()[:ndim, :ndim]
    return from_matvec(linear, rng.uniform(-shift, shift, ndim))


def _acquire(rng: Random, scan: Image, share: np.ndarray | float, motion: np.ndarray, centre: float = 0) -> Image:
    """Scan a share of the field of view again after a motion, with shading and noise."""
    lengths = _lengths(scan)
    voxel = lengths.max() / _SIDE[scan.ndim] * rng.uniform(0.9, 1.2, scan.ndim)
    shape = np.round(lengths * share / voxel).astype(int)
    affine = from_matvec(np.diag(voxel), centre - voxel * (shape - 1) / 2)
    data = np.asarray(scan.data)
    background = np.median(data[np.ix_(*[[0, -1]] * scan.ndim)])
    matrix = np.linalg.inv(motion @ scan.affine) @ affine
    found = ndimage.affine_transform(data - background, matrix, output_shape=tuple(shape), order=1)
    found = found * np.exp(_world(Image(found, affine)) @ rng.normal(0, 0.2 / lengths.max(), scan.ndim))
    found = found + rng.normal(0, rng.uniform(0.005, 0.04) * np.abs(found).max(), found.shape)
    return Image((found + background).astype(np.float32), affine)


def _other_contrast(rng: Random, scan: Image) -> Image:
    """Give the tissues new intensities, by a smooth map that need not keep their order."""
    levels = np.linspace(*np.percentile(scan.data, [0.5, 99.5]), 5)
    return scan.replace(data=np.interp(scan.data, levels, np.r_[0, rng.permutation([0.3, 0.5, 0.75, 1])]))


def _tissue(image: Image) -> np.ndarray:
    """Return points that differ from the darkest or, in a picture on white, the brightest value."""
    data = ndimage.gaussian_filter(np.asarray(image.data), 1)
    change = np.abs(data - np.median(data[np.ix_(*[[0, -1]] * image.ndim)]))
    points = _world(image)[change > 0.2 * np.percentile(change, 99)]
    return points[:: len(points) // 500 + 1]


def _again(
    rng: Random, names: list[str], degrees: float, share: np.ndarray | float = 1.0, remap: bool = False
) -> Trial:
    """Return two scans of one anatomy. The second may be a part of it, and its header is `degrees` off."""
    first = _scan(name := rng.choice(names))
    second = _scan(rng.choice([other for other in _ATLAS if other != name])) if name in _ATLAS else first
    ndim, lengths = first.ndim, _lengths(first)
    motion, header = (
        _pose(rng, ndim, 12, 0.04 * lengths.min()),
        _pose(rng, ndim, degrees, degrees / 600 * lengths.max()),
    )
    centre = 0.25 * rng.uniform(-1, 1, ndim) * lengths * (1 - share)
    fixed = _acquire(rng, first, 1.0, np.eye(ndim + 1))
    moving = _acquire(rng, _other_contrast(rng, second) if remap else second, share, motion, centre)
    moving, truth = moving.replace(affine=header @ moving.affine), header @ motion
    targets = _tissue(moving)
    model, tolerance = rng.choice(["rigid", "affine"]), float(np.mean(fixed.spacing)) * (1 if ndim == 3 else 2)
    return Trial(fixed, moving, str(model), apply_affine(np.linalg.inv(truth), targets), targets, tolerance)


def _any_scans(rng: Random, scans: Scans) -> list[str]:
    return scans.kinds[rng.choice(len(scans.kinds), p=scans.shares)]


def pose(rng: Random, scans: Scans) -> Trial:
    return _again(rng, _any_scans(rng, scans), 180)


def contrast(rng: Random, scans: Scans) -> Trial:
    return _again(rng, _any_scans(rng, scans), 180, remap=True)


def crop(rng: Random, scans: Scans) -> Trial:
    """Between 40 and 70 % of the field along each axis."""
    return _again(rng, _any_scans(rng, scans), rng.choice([25, 180]), rng.uniform(0.4, 0.7))


def slab(rng: Random, scans: Scans) -> Trial:
    """Between 15 and 30 % of the field along one axis."""
    share = rng.permutation([1, 1, rng.uniform(0.15, 0.3)])
    return _again(rng, scans.slabs, rng.choice([10, 40, 180]), share)


def padding(rng: Random, scans: Scans) -> Trial:
    """Both images have a constant outside a cylinder, or outside two planes, that does not move with the anatomy."""
    trial = _again(rng, _any_scans(rng, scans), 0)
    radius, axis, is_round = rng.uniform(0.3, 0.5), rng.integers(trial.fixed.ndim), rng.random() < 0.7
    low, high = np.percentile(trial.fixed.data, [0.5, 99.5])
    value = np.float32(low + (high - low) * rng.choice([-2, -0.5, 0, 0.4, 2]))

    def padded(image: Image) -> Image:
        x = _world(image) / _lengths(trial.fixed)[:2].min()
        outside = np.hypot(x[..., 0], x[..., 1]) > radius if is_round else np.abs(x[..., axis]) > radius / 2
        return image.replace(data=np.where(outside, value, image.data))

    return trial._replace(fixed=padded(trial.fixed), moving=padded(trial.moving))


def lesion(rng: Random, scans: Scans) -> Trial:
    """Two bright or dark balls, each up to 40 % of the field wide, that only one image has."""
    trial = _again(rng, _any_scans(rng, scans), rng.choice([25, 180]))
    data, world = np.array(trial.moving.data), _world(trial.moving)
    for centre in rng.choice(trial.targets, 2):
        ball = np.linalg.norm(world - centre, axis=-1) < rng.uniform(0.1, 0.2) * _lengths(trial.moving).mean()
        data[ball] = 0.2 * data[ball] + rng.choice([0, 0.9]) * np.percentile(data, 99.5)
    return trial._replace(moving=trial.moving.replace(data=data))


def real_pair(rng: Random, scans: Scans) -> Trial:
    """Two real scans with landmarks, one with a wrong header. Right is within twice the best affine's error."""
    listed = common.cases("wide") | common.cases()
    family = rng.choice(["retina", "histology", "lung", "liver"], p=[0.4, 0.3, 0.1, 0.2])
    case = listed[rng.choice([name for name in listed if name.startswith(family)])]
    fixed, moving = jaxreg.load_image(case["fixed"]), jaxreg.load_image(case["moving"])
    points, targets = common.landmarks(case, fixed, moving)
    header = _pose(rng, fixed.ndim, 180, 0.3 * _lengths(fixed).max())
    tolerance = 2 * common.best_affine_error(points, targets) + (4 if fixed.ndim == 2 else 2) * np.mean(fixed.spacing)
    moving = moving.replace(affine=header @ moving.affine)
    return Trial(fixed, moving, "affine", points, apply_affine(header, targets), tolerance)


def two_people(rng: Random, scans: Scans) -> Trial:
    """Two brains that were aligned by an affine, which is not unique: right is within 5 mm of it."""
    names = [["cases/brain/a", "cases/brain/b"], ["wide/oasis/455", "wide/oasis/456"]][rng.integers(2)]
    first, second = (_scan(f"{name}.nii.gz") for name in rng.permutation(names))
    motion, header = _pose(rng, 3, 12, 5) @ np.diag([*rng.uniform(0.88, 1.12, 3), 1]), _pose(rng, 3, 180, 60)
    fixed, moving = _acquire(rng, first, 1.0, np.eye(4)), _acquire(rng, second, 1.15, motion)
    points, moving = _tissue(fixed), moving.replace(affine=header @ moving.affine)
    return Trial(fixed, moving, "affine", points, apply_affine(header @ motion, points), 5.0)


def unrelated(rng: Random, scans: Scans) -> Trial:
    ndim = rng.choice([2, 3], p=[0.35, 0.65])
    regions = scans.regions[ndim]
    pair = [_scan(rng.choice(regions[n])) for n in rng.choice(len(regions), 2, replace=False)]
    fixed, moving = (_acquire(rng, scan, 1.0, _pose(rng, ndim, 12, 0)) for scan in pair)
    if ndim == 2:  # Pictures have no true pixel size.
        fixed, moving = (Image(image.data) for image in (fixed, moving))
    return Trial(fixed, moving, str(rng.choice(["rigid", "affine"])))


KINDS = (pose, contrast, crop, slab, padding, lesion, real_pair, two_people, unrelated)


def make(number: int, scans: Scans) -> tuple[str, Trial]:
    """Return a trial's kind, and the trial. Either image may be the fixed one."""
    kinds = [kind for kind in KINDS if scans is TUNING or kind not in (real_pair, two_people)]  # These need a truth.
    kind, rng = kinds[number % len(kinds)], np.random.default_rng(number)
    trial = kind(rng, scans)
    return kind.__name__.replace("_", " "), trial.swapped() if rng.random() < 0.5 else trial
