"""Tables I and II of Sdika (2008) on brains at 2 mm, and his full-size problem."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import SimpleITK
from jax import Array
from scipy import ndimage

import jaxreg
from bench import common, families
from jaxreg import Image, Level, Stage, evaluation, optim
from jaxreg.constraints import JacobianFloor, PositiveJacobian
from jaxreg.io.files import flip_vectors
from jaxreg.io.images.itk_images import from_simple_itk, to_simple_itk
from jaxreg.regularizers import Bending
from jaxreg.transforms import Affine, DisplacementField, Transform, compose
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.fields import Field, spline_jacobian

DEFORMATIONS, SUBJECTS = 2, 3
INVERTIBLE, FOLDING = 0.8, 1.3
SHAPE, VOXEL, CONTROL_SPACING = (72, 92, 72), 2.0, 6.0
"""A brain's grid, and in millimetres its voxels and the paper's control spacing."""


def g2(slack: float, saturation: float, voxel: float = VOXEL) -> PositiveJacobian:
    """Return the paper's g₂ for larger voxels than its own, of 1 mm. φ limits the square of ∇J per voxel."""
    return PositiveJacobian(0.01, 100.0 * voxel**2, slack * voxel**2, saturation)


G2_A, G2_B = g2(0.01, 0.02), g2(2.0, 1.0)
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


def regridded(image: Image, shape: tuple[int, ...], steps: np.ndarray, centre: np.ndarray) -> Image:
    """Return an image on a grid whose steps and centre are given in its voxels, blurred against aliasing."""
    corner = centre - steps * (np.array(shape) - 1) / 2
    like = Image(np.zeros(shape), image.affine @ np.r_[np.c_[np.diag(steps), corner], [[0, 0, 0, 1]]])
    smooth = image.replace(data=ndimage.gaussian_filter(image.data.astype(np.float32), 0.4 * np.maximum(steps - 1, 0)))
    found = jaxreg.warp(smooth, Affine.identity(3), like)
    return found.replace(data=np.asarray(found.data))


def brain_grid(image: Image, like: Image | None = None) -> Image:
    """Return a stripped brain on the benchmark's grid, which is centred on it or on another of its size."""
    inside = np.argwhere((like or image).data > 0)
    return regridded(image, SHAPE, VOXEL / np.asarray(image.spacing), (inside.min(0) + inside.max(0)) / 2)


def equalized(image: Image, noise: float = 0.0) -> Image:
    """Prepare a stripped brain as the paper does: add noise, smooth by 0.7 voxels, and equalise its histogram.

    The noise is a share of the white matter's intensity.
    """
    data = np.asarray(image.data, np.float32).reshape(image.shape)
    brain = data > 0.05 * (white := np.percentile(data[data > 0], 80))
    data = ndimage.gaussian_filter(data + np.random.default_rng(0).normal(0, noise * white, data.shape), 0.7)
    shares = np.linspace(0, 1, 256)
    return Image(np.interp(data, np.quantile(data[brain], shares), shares).astype(np.float32), image.affine)


def register(fixed: Image, moving: Image, constraint: Any, bending: float) -> jaxreg.Result:
    levels = [Level(2, 50, control_spacing=2 * CONTROL_SPACING), Level(1, 25, control_spacing=CONTROL_SPACING)]
    optimizer, sampler = optim.LBFGS(optim.Identity()), jaxreg.GridSampler()
    stage = Stage("bspline", "ssd", optimizer, levels, sampler, Bending(bending), constraint, interpolation="cubic")
    return jaxreg.solve(jaxreg.plan(fixed, moving, [stage]), fixed, moving)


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


@jax.jit
def _least_determinant(field: Field, lattice: list[Array]) -> Array:
    """Return the least det J at knot coordinates, a few planes at a time."""
    in_cells = jnp.moveaxis(field.coefficients @ jnp.linalg.inv(field.affine[:3, :3]).T, -1, 0)

    def least(planes: Array) -> Array:
        columns = spline_jacobian(in_cells, [planes, *lattice[1:]], field.degree)
        (a, b, c), (d, e, f), (g, h, i) = columns
        return (a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)).min()

    return jax.lax.map(least, lattice[0].reshape(-1, 4)).min()


def least_jacobian(transform: Transform, like: Image) -> float:
    """Return the least det J on a grid four times finer than the voxels, for a field whose axes are the image's."""
    field = parts_of(transform)[0]
    if not isinstance(field, Field):
        return float(np.linalg.det(np.asarray(field.matrix)))
    to_knots = np.linalg.inv(np.asarray(field.affine, float)) @ like.affine
    lattice = []
    for row in to_knots[:3]:
        axis = int(np.abs(row[:3]).argmax())
        lattice.append(np.float32(row[axis] * (np.arange(4 * like.shape[axis] - 4) + 0.5) / 4 + row[3]))
    return float(_least_determinant(field, lattice))


def summary(runs: list[tuple[float, float, bool]]) -> list[str]:
    least, scores, met = np.array(runs).T
    return [
        f"{np.sum(least < 0)}",
        f"{least.mean():.3f}",
        f"{scores.mean():.3f}" + (f" ({np.sum(met == 0)} unmet)" if not met.all() else ""),
    ]


def table_one() -> None:
    atlas = jaxreg.load_image(common.data() / "cases/atlas/t1.nii.gz")
    noisy = brain_grid(equalized(atlas, 0.025), atlas)
    variants = VARIANTS | {f"g₂ A per voxel + bending {WEAK}": (g2(0.01, 0.02, 1.0), WEAK)}
    found: dict[str, dict[float, list]] = {name: {INVERTIBLE: [], FOLDING: []} for name in [*variants, "Demons"]}
    for seed in range(DEFORMATIONS):
        for strength in (INVERTIBLE, FOLDING):
            truth = evaluation.random_deformation(noisy, jax.random.key(seed), strength=strength, radius=(0.08, 0.16))
            fixed = brain_grid(equalized(jaxreg.warp(atlas, truth, atlas)), atlas)
            points = np.argwhere(np.asarray(fixed.data) > 0.2) @ fixed.affine[:3, :3].T + fixed.affine[:3, 3]
            points = points[np.linspace(0, len(points) - 1, 8192).astype(int)]
            for name in found:
                result = None if name == "Demons" else register(fixed, noisy, *variants[name])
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
        common.table(
            heading, [[name, *summary(runs[INVERTIBLE]), *summary(runs[FOLDING])] for name, runs in found.items()]
        ),
    )


def table_two() -> None:
    found: dict[str, list] = {name: [] for name in [*VARIANTS, "Demons", "affine alone"]}
    for case in list(families.members("ibsr").values())[:SUBJECTS]:
        fixed, moving = (brain_grid(equalized(image)) for image in common.images(case).values())
        affine, wanted = jaxreg.register(fixed, moving, "affine").transform, jaxreg.load_image(case["fixed_labels"])
        wanted = Image(wanted.data[::2, ::2, ::2], wanted.affine * [2, 2, 2, 1])
        aligned = jaxreg.warp(moving, affine, fixed, interpolation="cubic")
        labels = jaxreg.load_image(case["moving_labels"])
        for name, runs in found.items():
            result = register(fixed, aligned, *VARIANTS[name]) if name in VARIANTS else None
            field = result.transform if result else demons(fixed, aligned) if name == "Demons" else Affine.identity(3)
            overlap = evaluation.relative_overlap(wanted, jaxreg.warp_labels(labels, compose(field, affine), wanted))
            runs.append((least_jacobian(field, fixed), np.mean(list(overlap.values())), result is None or result.ok))
            print(name, runs[-1], file=sys.stderr, flush=True)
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
    shape, size = (256, 256, 180), np.array(atlas.shape)
    moving = regridded(atlas, shape, size / shape, (size - 1) / 2)
    moving = moving.replace(data=moving.data / np.percentile(moving.data[moving.data > 0], 90))
    truth = evaluation.random_deformation(moving, count=6, strength=0.5, radius=(0.08, 0.16))
    fixed = jaxreg.warp(moving, truth, moving)
    to_voxels = Affine(np.linalg.inv(moving.affine))  # The paper's spacing is in voxels.
    levels = [
        Level(shrink, iterations, control_spacing=6.0 * shrink) for shrink, iterations in ((4, 40), (2, 20), (1, 10))
    ]
    stage = Stage(
        "bspline",
        "ssd",
        "lbfgs",
        levels,
        jaxreg.GridSampler(),
        Bending(WEAK),
        PositiveJacobian(),
        interpolation="cubic",
    )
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
