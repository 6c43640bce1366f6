"""The examples of Ueberberg (2014), Tables 4.3 to 4.7, with every optimiser and preconditioner."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.io
from jax import Array

import jaxreg
from bench import common, staggered
from jaxreg import Image, Level, Stage, optim
from jaxreg.regularizers import Elastic, Quadratic
from jaxreg.transforms import Affine

STOPPING = optim.Stopping(value=1e-4, step=0.02, gradient=np.inf)
GAUSS_NEWTON = optim.GaussNewton(stopping=STOPPING)
FIRST_ORDER = optim.Stopping(value=1e-5, step=0.01, gradient=np.inf)


class MovingSpace(Quadratic):
    """The energy of A u. For the map A(x + u), the thesis regularises its difference from A x, and jaxreg u itself."""

    inner: Quadratic
    matrix: Array

    def operator(self, field: Array, spacing: Array) -> Array:
        return jnp.tensordot(self.matrix.T, self.inner.operator(jnp.tensordot(self.matrix, field, 1), spacing), 1)

    def spectrum(self, laplacians: Sequence[Array], component: int) -> Array:
        return sum(self.inner.spectrum(laplacians, i) * row[component] ** 2 for i, row in enumerate(self.matrix))


class Example(NamedTuple):
    """`alpha` is the elastic weight, or None for a linear model. `theta` is None for linear interpolation.

    `thesis` and `counts` are the reduction and the iterations by level in the thesis's Gauss-Newton row.
    """

    name: str
    extent: tuple[float, ...]
    model: str
    alpha: float | None
    theta: float | None
    thesis: float
    counts: tuple[int, ...] = ()
    affine_first: bool = True

    def images(self) -> list[Image]:
        if len(self.extent) == 3:
            stored = scipy.io.loadmat(common.data() / "fair" / "brain3D.mat")
            arrays = [stored[key].reshape(stored["m"].ravel().astype(int), order="F") for key in ("dataR", "dataT")]
        else:
            arrays = [
                jaxreg.load_image(common.data() / "fair" / f"{self.name}-{role}.jpg").data[:, ::-1] for role in "RT"
            ]
        affine = np.diag([*np.divide(self.extent, arrays[0].shape), 1])
        affine[:-1, -1] = affine.diagonal()[:-1] / 2
        return [Image(array.astype(np.float32), affine) for array in arrays]

    def stage(self, model: str, optimizer: Any, iterations: dict[int, int]) -> Stage:
        """`iterations` holds the limit for each shrink factor."""
        spline = {} if self.theta is None else {"interpolation": "cubic", "image_smoothing": self.theta}
        levels = [Level((shrink,) * len(self.extent), limit, smoothing=0.0) for shrink, limit in iterations.items()]
        return Stage(model, "ssd", optimizer, levels, jaxreg.GridSampler(), outside="zero", normalize=False, **spline)

    def run(self, optimizer: Any, iterations: int | tuple[int, ...] = 100) -> jaxreg.Result:
        """Register on levels from 8 cells a side. The affine fit of an elastic example is on the coarsest."""
        fixed, moving = self.images()
        shrinks = [1 << k for k in reversed(range((min(fixed.shape) // 8).bit_length()))]
        limits = dict(zip(shrinks, np.broadcast_to(iterations, len(shrinks)).tolist(), strict=True))
        stage, start = self.stage(self.model, optimizer, limits), Affine.identity(fixed.ndim)
        if self.alpha is not None:
            if self.affine_first:
                start = jaxreg.register(
                    fixed, moving, [self.stage("affine", GAUSS_NEWTON, {shrinks[0]: 100})]
                ).transform
            regularizer = MovingSpace(Elastic(self.alpha), jnp.asarray(start.matrix)[:-1, :-1])
            stage = stage.replace(regularizer=regularizer, constraint=False)
        return jaxreg.register(fixed, moving, [stage], initial=start)

    def as_in_the_thesis(self) -> jaxreg.Result:
        """Take as many Gauss-Newton steps on each level as the thesis did."""
        return self.run(optim.GaussNewton(stopping=optim.Stopping(0.0, 0.0, 0.0)), self.counts)

    def reduction(self, result: jaxreg.Result) -> float:
        """Return J(final) / J(identity). As in FAIR, the second includes the energy of undoing the affine fit."""
        start = float(jaxreg.register(*self.images(), [self.stage("affine", GAUSS_NEWTON, {1: 0})]).history[0].costs[0])
        if self.alpha is not None:
            strain = np.asarray(result.transform.parts[-1].matrix)[:-1, :-1] - np.eye(len(self.extent))
            start += self.alpha / 2 * (np.sum(strain**2) + np.trace(strain) ** 2)
        return float(np.nanmin(result.history[-1].costs) / start)

    def parameters(self, result: jaxreg.Result) -> list[float]:
        matrix = np.asarray(result.transform.matrix, np.float64)
        return (
            [np.arctan2(matrix[1, 0], matrix[0, 0]), *matrix[:2, 2]]
            if self.model == "rigid"
            else matrix[:2].ravel().tolist()
        )


EXAMPLES = {
    "Hands rigid": Example("hands", (20, 25), "rigid", None, 0.0, 0.34, (7, 4, 8, 1, 1)),
    "Hands elastic": Example("hands", (20, 25), "elastic", 1000.0, 0.01, 0.05, (3, 5, 5, 3, 2)),
    "HNSP affine": Example("HNSP", (2, 1), "affine", None, 0.0, 0.03, (5, 2, 2, 1, 1, 1)),
    "HNSP elastic": Example("HNSP", (2, 1), "elastic", 500.0, 0.01, 0.01, (3, 3, 3, 3, 2, 2)),
    "3D brain": Example("brain", (20, 10, 20), "elastic", 1000.0, None, 0.35, (6, 8, 10, 10), affine_first=False),
}


def optimizers(example: Example) -> dict[str, Any]:
    metric = optim.Natural() if example.alpha is None else optim.Hilbert()
    found: dict[str, Any] = {"Gauss-Newton": GAUSS_NEWTON, "gradient descent": optim.Descent(metric, FIRST_ORDER)}
    found |= {
        f"Nesterov {name}": optim.Nesterov(name, metric, stopping=FIRST_ORDER)
        for name in ("1983", "general", "constant-1", "constant-2")
    }
    found["L-BFGS"] = optim.LBFGS(metric, FIRST_ORDER)
    return found | (
        {"Newton": optim.Descent(optim.Newton(), STOPPING), "BFGS": optim.BFGS(metric, FIRST_ORDER)}
        if example.alpha is None
        else {}
    )


def measure(example: Example, optimizer: Any) -> tuple[str, str, float]:
    """Return the reduction, the iterations by level, and the warm seconds."""
    iterations = 100 if len(example.extent) == 2 else 10
    result, seconds = common.warm(lambda: example.run(optimizer, iterations))
    counts = ", ".join(str(int(level.iterations)) for level in result.history if level.model == example.model)
    found = f"{example.reduction(result):.4f}", counts, seconds
    print(example.name, example.model, type(optimizer).__name__, found, file=sys.stderr, flush=True)
    return found


def compare(example: Example, named: dict[str, Any]) -> str:
    found = {name: measure(example, optimizer) for name, optimizer in named.items()}
    rows = [[name, *cells, f"{seconds / found['L-BFGS'][-1]:.1f}"] for name, (*cells, seconds) in found.items()]
    return common.table(["optimiser", "reduction", "iterations by level", "warm time over L-BFGS's"], rows)


def brain() -> None:
    """Try each cause of the 3D brain's gap to the thesis."""
    example, optimizer = EXAMPLES["3D brain"], optim.LBFGS(optim.Hilbert(), FIRST_ORDER)
    longer, assumed = (40, 40, 40, 20), example.alpha or 0.0
    variants = {
        "10 iterations a level": (example, 10),
        "40 iterations, and 20 on the last level": (example, longer),
        "those, after an affine fit": (example._replace(affine_first=True), longer),
        "10 iterations, with half the weight": (example._replace(alpha=assumed / 2), 10),
    }
    results = [own.run(optimizer, limits) for own, limits in variants.values()]
    found = {name: own.reduction(x) for (name, (own, _)), x in zip(variants.items(), results, strict=True)}
    moved, descended = staggered.reductions(*example.images(), assumed, results[1].transform, 40)
    found |= {"the second row's field, on a staggered grid": moved, "that, after 40 iterations there": descended}
    common.publish(
        "papers.md", "fair-brain", common.table(["L-BFGS", "reduction"], [[x, f"{y:.3f}"] for x, y in found.items()])
    )


def tables() -> None:
    parts = []
    for title, example in EXAMPLES.items():
        note = f"**{title}.** The thesis's Gauss-Newton reduction is {example.thesis}."
        if example.alpha is None:
            reached = ", ".join(f"{value:.2f}" for value in example.parameters(example.as_in_the_thesis()))
            note += f" After as many steps on each level, ours is at ({reached})."
        parts += [note, compare(example, optimizers(example))]

    second_order = (optim.Newton(), optim.Majorizer(), optim.Levenberg(), optim.Marquardt())
    variants = {f"descent, {type(p).__name__}": optim.Descent(p, STOPPING) for p in second_order}
    variants |= {
        f"descent, {type(p).__name__}": optim.Descent(p, FIRST_ORDER)
        for p in (optim.Jacobi(), optim.GaussianKernel(2.0), optim.Identity())
    }
    variants["Nesterov constant-1, Identity"] = optim.Nesterov("constant-1", optim.Identity(), stopping=FIRST_ORDER)
    variants["L-BFGS"] = optim.LBFGS(optim.Hilbert(), FIRST_ORDER)
    parts += [
        "**Other preconditioners, on Hands elastic.**",
        compare(EXAMPLES["Hands elastic"], variants),
        f"{common.machine()}.",
    ]
    common.publish("papers.md", "fair", "\n\n".join(parts))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)  # The cost at the identity is that of no registration.
    for part in sys.argv[1:] or ["tables", "brain"]:
        {"tables": tables, "brain": brain}[part]()
