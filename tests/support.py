"""Scenes with a closed form, on oblique and anisotropic grids. They share shapes, so that tests share compiled code."""

import contextlib
from unittest import mock

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxreg
from jaxreg.backend.arrays import cast
from jaxreg.job import Job
from jaxreg.objective.level import make_objectives, pose
from jaxreg.objective.samplers import key_words
from jaxreg.registration.arrangement import normalized, padded
from jaxreg.registration.history import Observer
from jaxreg.registration.stages.levels import first_params, make_levels
from jaxreg.registration.state import State
from jaxreg.transforms import Affine, BSpline, DisplacementField

SHAPES = {2: (61, 55), 3: (30, 31, 23)}
CENTRE = np.array([12.0, -20.0, 31.0])


def rotation(vector, ndim):
    return Rotation.from_rotvec([0, 0, vector[2]] if ndim == 2 else vector).as_matrix()[:ndim, :ndim]


def oblique(shape, turn=(0.1, -0.15, 0.2), size=100.0):
    """Return the affine of a turned grid that is `size` millimetres wide along every axis."""
    ndim = len(shape)
    affine = np.eye(ndim + 1)
    affine[:-1, :-1] = rotation(turn, ndim) * size / np.array(shape)
    affine[:-1, -1] = CENTRE[:ndim] - affine[:-1, :-1] @ (np.array(shape) - 1) / 2
    return affine


def world(shape, affine):
    return np.moveaxis(np.indices(shape), 0, -1) @ affine[:-1, :-1].T + affine[:-1, -1]


def scene(points):
    """A lopsided, textured object on a dark background, with values from 0 to about 1."""
    ndim = points.shape[-1]
    x, rng = np.asarray(points, np.float64) - CENTRE[:ndim], np.random.default_rng(1)
    count = 40 if ndim == 2 else 90
    blobs = zip(rng.uniform(-32, 32, (count, ndim)), rng.uniform(4, 8, count), rng.choice([-1, 1], count), strict=True)
    texture = sum(sign * np.exp(-np.sum((x - centre) ** 2, -1) / radius**2) for centre, radius, sign in blobs)
    body = 1 / (1 + np.exp(14 * (np.linalg.norm(x / [38, 31, 34][:ndim], axis=-1) - 1)))
    return body * (0.55 + 0.3 * np.tanh(texture) + x[..., 0] / 250)


def image(ndim, transform=None, *, shape=None, affine=None, dtype=np.float32):
    """Return the scene, seen through a transform."""
    shape = shape or SHAPES[ndim]
    affine = oblique(shape) if affine is None else affine
    points = world(shape, affine)
    return jaxreg.Image(scene(points if transform is None else np.asarray(transform(points))).astype(dtype), affine)


def cropped(image, box):
    start = np.r_[[part.start or 0 for part in box], 1]
    return image.replace(data=image.data[box], affine=np.c_[image.affine[:, :-1], image.affine @ start])


def pair(ndim, truth, dtype=np.float32):
    """Return a fixed and a moving image, on different grids, whose true transform is `truth`."""
    return image(ndim, truth, dtype=dtype), image(
        ndim, affine=oblique(SHAPES[ndim], (-0.1, 0.05, -0.1), 108), dtype=dtype
    )


def linear(ndim, turn=(0.06, -0.05, 0.12), shift=(3.0, -2.0, 2.5), stretch=1.0):
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] = rotation(turn, ndim) * np.broadcast_to(stretch, 3)[:ndim]
    matrix[:-1, -1] = CENTRE[:ndim] + shift[:ndim] - matrix[:-1, :-1] @ CENTRE[:ndim]
    return Affine(matrix)


def wave(points, amplitude=3.0):
    """A smooth invertible deformation."""
    return points + amplitude * np.sin(np.roll(np.asarray(points), 1, -1) / 13)


def random_field(ndim, degree=3, amplitude=2.0, seed=0, side=9):
    """Return a rough field whose domain covers the standard images."""
    shape = (side, side + 1, side - 1)[:ndim]
    coefficients = amplitude * np.random.default_rng(seed).normal(size=(*shape, ndim))
    return (BSpline if degree == 3 else DisplacementField)(coefficients.astype(np.float32), oblique(shape, size=170))


def points(ndim, count=200, radius=24):
    return (CENTRE[:ndim] + np.random.default_rng(2).uniform(-radius, radius, (count, ndim))).astype(np.float32)


def error(transform, truth, ndim):
    """Return the mean distance between two transforms within the object, in voxels of the standard image."""
    voxel = 100 / np.prod(SHAPES[ndim]) ** (1 / ndim)
    return np.linalg.norm(np.asarray(transform(points(ndim))) - np.asarray(truth(points(ndim))), axis=1).mean() / voxel


def taylor_order(function, gradient, start, direction, steps=(1e-3, 5e-4)):
    """Return the order at which the remainder of the linear model falls: 2 if the gradient is right."""
    slope = np.sum(np.asarray(gradient) * direction)
    remainders = [abs(float(function(start + h * direction)) - float(function(start)) - h * slope) for h in steps]
    return np.log(remainders[0] / remainders[1]) / np.log(steps[0] / steps[1])


def without_report_png():
    """Leave out the picture, which takes most of the time of a small `jaxreg register`."""
    return mock.patch("jaxreg.plot.report")


@contextlib.contextmanager
def dask_client(**options):
    """Give the client of a cluster that listens on this machine alone."""
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(**loopback, **options) as cluster, distributed.Client(cluster) as client:
        yield client


def first_level(plan, fixed, moving, previous):
    """Return a plan's first level and its starting parameters, for studying its problem alone."""
    job, stage = Job.of(fixed, moving), plan.stages[0]
    subjects = [padded(x, own.shape) for x, own in zip(job.arrange(plan), (plan.fixed, plan.moving), strict=True)]
    state = State.first(plan, normalized(subjects, plan.detect_padding)[0], key_words(None), Observer(), None, previous)
    level = make_levels(state, stage, plan.levels[0])[0]
    return cast(level, level.dtype), first_params(stage, level)


def problem_of(level, start):
    return pose(level, make_objectives(level), start)[0]


def spy(monkeypatch, module, name):
    """Return a list that gains the arguments of each call of a function."""
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments) or function(*arguments))
    return calls
