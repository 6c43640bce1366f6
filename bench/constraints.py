"""Tables I and II of Sdika (2008) on coarser images, and his full-size problem."""

import sys
from typing import Any

import jax
import numpy as np
import SimpleITK
from scipy import ndimage

import jaxreg
from bench import common
from jaxreg import Image, Level, Stage, evaluation, optim
from jaxreg.constraints import JacobianFloor, PositiveJacobian
from jaxreg.io.files import flip_vectors
from jaxreg.io.itk_images import from_simple_itk, to_simple_itk
from jaxreg.regularizers import Bending
from jaxreg.transforms import Affine, DisplacementField, Transform, compose

DEFORMATIONS = 5
G2_A, G2_B = PositiveJacobian(0.01, 100.0, 0.01, 0.02), PositiveJacobian(0.01, 100.0, 2.0, 1.0)
WEAK, STRONG = 0.002, 0.2
VARIANTS = {
    "no constraint": (False, 0.0),
    f"bending {WEAK}": (False, WEAK),
    f"bending {STRONG}": (False, STRONG),
    "g₁ 0.01": (JacobianFloor(0.01), 0.0),
    "g₁ 0.1": (JacobianFloor(0.1), 0.0),
    f"g₁ 0.1 + bending {WEAK}": (JacobianFloor(0.1), WEAK),
    "g₂ A": (G2_A, 0.0),
    "g₂ B": (G2_B, 0.0),
    f"g₂ A + bending {WEAK}": (G2_A, WEAK),
    f"g₂ B + bending {WEAK}": (G2_B, WEAK),
}


def regridded(image: Image, shape: tuple[int, ...], box: Any = None) -> Image:
    """Return the part of an image that is above zero, or a box of voxels, on a grid of another shape."""
    low, high = box or (np.argwhere(image.data > 0).min(0) - 8, np.argwhere(image.data > 0).max(0) + 8)
    steps = (high - low) / shape
    like = Image(np.zeros(shape), image.affine @ np.r_[np.c_[np.diag(steps), low + steps / 2], [[0, 0, 0, 1]]])
    smooth = image.replace(data=ndimage.gaussian_filter(image.data.astype(np.float32), 0.4 * np.maximum(steps - 1, 0)))
    found = jaxreg.warp(smooth, Affine.identity(3), like)
    return found.replace(data=np.asarray(found.data / np.percentile(found.data[found.data > 0], 90)))


def register(
    fixed: Image, moving: Image, constraint: Any, bending: float, initial: Transform | None = None
) -> jaxreg.Result:
    spacing = 3 * float(np.prod(fixed.spacing)) ** (1 / 3)
    levels = [Level(2, 30, control_spacing=2 * spacing), Level(1, 25, control_spacing=spacing)]
    stage = Stage(
        "bspline",
        "ssd",
        optim.LBFGS(optim.Identity()),
        levels,
        jaxreg.GridSampler(),
        Bending(bending),
        constraint,
        interpolation="cubic",
    )
    return jaxreg.solve(jaxreg.plan(fixed, moving, [stage]), fixed, moving, initial=initial)


def demons(fixed: Image, moving: Image) -> Transform:
    """Thirion's demons on three levels of 100 iterations, smoothing the field by one voxel."""
    field = None
    for factor in (4, 2, 1):
        pair = [
            SimpleITK.BinShrink(to_simple_itk(np.asarray(image.data, np.float32), image.affine), [factor] * 3)
            for image in (fixed, moving)
        ]
        method = SimpleITK.DemonsRegistrationFilter()
        method.SetNumberOfIterations(100)
        method.SetStandardDeviations(1.0)
        field = method.Execute(
            *pair, *([] if field is None else [SimpleITK.Resample(field, pair[0], useNearestNeighborExtrapolator=True)])
        )
    found = from_simple_itk(field)
    return DisplacementField(flip_vectors(found.data), found.affine)


def least_jacobian(transform: Transform, like: Image) -> float:
    """Return the least det J on a grid four times finer than the voxels."""
    finer = np.diag([0.25, 0.25, 0.25, 1])
    return float(
        jaxreg.jacobian_determinant(
            transform, Image(np.zeros([4 * n - 3 for n in like.shape], np.uint8), like.affine @ finer)
        ).data.min()
    )


def summary(runs: list[tuple[float, float, bool]]) -> list[str]:
    least, scores, met = np.array(runs).T
    return [
        f"{np.sum(least < 0)}",
        f"{least.mean():.3f}",
        f"{scores.mean():.3f}" + (f" ({np.sum(met == 0)} unmet)" if not met.all() else ""),
    ]


def table_one() -> None:
    moving = regridded(jaxreg.load_image(common.data() / "cases/atlas/t1.nii.gz"), (32, 40, 32))
    noisy = moving.replace(
        data=moving.data + np.random.default_rng(0).normal(0, 0.025, moving.shape).astype(np.float32)
    )
    found: dict[str, dict[float, list]] = {name: {0.5: [], 1.3: []} for name in [*VARIANTS, "Demons"]}
    for strength in (0.5, 1.3):
        for seed in range(DEFORMATIONS):
            truth = evaluation.random_deformation(
                moving, jax.random.key(seed), count=6, strength=strength, radius=(0.08, 0.16)
            )
            fixed = jaxreg.warp(moving, truth, moving, interpolation="cubic")
            points = np.argwhere(np.asarray(fixed.data) > 0.2) @ fixed.affine[:3, :3].T + fixed.affine[:3, 3]
            points = points[np.linspace(0, len(points) - 1, 8192).astype(int)]
            for name in found:
                result = None if name == "Demons" else register(fixed, noisy, *VARIANTS[name])
                transform = demons(fixed, noisy) if result is None else result.transform
                error = float(evaluation.landmark_error(transform, points, truth(points)).mean())
                found[name][strength].append((least_jacobian(transform, fixed), error, result is None or result.ok))
                print(strength, seed, name, found[name][strength][-1], file=sys.stderr, flush=True)
    heading = [
        "",
        *(
            f"{kind}: {measure}"
            for kind in ("invertible", "not invertible")
            for measure in ("folded runs", "mean least J", "error (mm)")
        ),
    ]
    common.publish(
        "papers.md",
        "table-1",
        common.table(heading, [[name, *summary(runs[0.5]), *summary(runs[1.3])] for name, runs in found.items()]),
    )


def table_two() -> None:
    found: dict[str, list] = {name: [] for name in [*VARIANTS, "Demons", "affine alone"]}
    for case in (case for name, case in common.cases().items() if name.startswith("ibsr")):
        fixed, moving = (regridded(image, (32, 40, 32)) for image in common.images(case).values())
        affine, wanted = jaxreg.register(fixed, moving, "affine").transform, jaxreg.load_image(case["fixed_labels"])
        wanted = Image(wanted.data[::2, ::2, ::2], wanted.affine * [2, 2, 2, 1])
        aligned = jaxreg.warp(moving, affine, fixed, interpolation="cubic")
        labels = jaxreg.load_image(case["moving_labels"])
        for name, runs in found.items():
            result = register(fixed, aligned, *VARIANTS[name]) if name in VARIANTS else None
            field = result.transform if result else demons(fixed, aligned) if name == "Demons" else Affine.identity(3)
            overlap = evaluation.relative_overlap(wanted, jaxreg.warp_labels(labels, compose(field, affine), wanted))
            runs.append((least_jacobian(field, fixed), np.mean(list(overlap.values())), result is None or result.ok))
    common.publish(
        "papers.md",
        "table-2",
        common.table(
            ["", "folded runs", "mean least J", "relative overlap"],
            [[name, *summary(runs)] for name, runs in found.items()],
        ),
    )


def full_size() -> None:
    atlas = jaxreg.load_image(common.data() / "cases/atlas/t1.nii.gz")
    moving = regridded(atlas, (256, 256, 180), (np.zeros(3), np.array(atlas.shape)))
    truth = evaluation.random_deformation(moving, count=6, strength=0.5, radius=(0.08, 0.16))
    fixed = jaxreg.warp(moving, truth, moving)
    to_voxels = Affine(np.linalg.inv(moving.affine))  # The paper's spacing is in voxels.
    levels = [
        Level(shrink, iterations, control_spacing=6.0 * shrink) for shrink, iterations in ((4, 40), (2, 20), (1, 10))
    ]
    stage = Stage("bspline", "ssd", "lbfgs", levels, jaxreg.GridSampler(), Bending(WEAK), G2_B, interpolation="cubic")
    result, seconds = common.timed(lambda: jaxreg.register(fixed.data, moving.data, [stage]))
    memory, transform = common.peak_gigabytes(), compose(to_voxels, result.transform, to_voxels.inverse())
    points = np.argwhere(np.asarray(fixed.data) > 0.2)[::100] @ fixed.affine[:3, :3].T + fixed.affine[:3, 3]
    before, after = (
        evaluation.landmark_error(t, points, truth(points)).mean() for t in (Affine.identity(3), transform)
    )
    text = (
        f"It takes {seconds:.0f} s with compiling, and {int(result.history[-1].iterations)} iterations on "
        "the last level. The process peaks at "
        f"{memory:.1f} GB. The error falls from {before:.2f} to {after:.2f} mm, and det J ≥ "
        f"{result.min_jacobian:.3f} everywhere. {common.machine()}."
    )
    common.publish("papers.md", "full-size", text)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["full_size", "table_one", "table_two"]:
        {"full_size": full_size, "table_one": table_one, "table_two": table_two}[part]()
