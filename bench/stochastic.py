"""FPSGD against its rivals, by the protocol of Qiao et al. (2019, Section V-B), and against elastix's own."""

import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import jaxreg
from bench import common, record
from jaxreg import Level, RandomGridSampler, RandomSampler, Stage, optim
from jaxreg.regularizers import Bending, Membrane
from jaxreg.transforms import Affine, BSpline, Transform, compose

ITERATIONS, SEEDS = 500, 5
CT_PADDING = -2048
"""What the lung scans hold outside their field of view. `register` would find it; a `Cost` must be told."""
CHECKED = np.array([0, 5, 10, 15, 20, 30, 40, 50, 70, 100, 140, 200, 250, 300, 400, 500])
PROBLEMS = {
    "lung affine, SSD": ("lung", "affine", "ssd"),
    "lung B-spline, SSD": ("lung", "bspline", "ssd"),
    "contrast-rigid, MI": ("contrast-rigid", "rigid", "mi"),
    "contrast-affine, MI": ("contrast-affine", "affine", "mi"),
    "contrast-bspline, MI": ("contrast-bspline", "bspline", "mi"),
}


def centres(fixed: jaxreg.Image, moving: jaxreg.Image) -> Transform:
    first, second = (image.affine[:3] @ np.r_[(np.array(image.shape) - 1) / 2, 1] for image in (fixed, moving))
    return Affine.translation(second - first)


def mean_voxel(image: jaxreg.Image) -> float:
    return float(np.prod(image.spacing) ** (1 / image.ndim))


@functools.partial(jax.jit, static_argnames="model")
def descend(cost: jaxreg.Cost, first: Transform, optimizer: Any, limit: Array, model: str | None) -> Transform:
    """Estimate, then step in a loop of our own, and return the stack of the transforms after the `CHECKED` steps."""
    problem, start, to_transform = cost.problem(first, model)
    steps = optimizer.transformation(problem.sampling, start)

    def step(number: Array, carry: Any) -> Any:
        params, state, path = carry
        update, state = steps.update(jax.grad(problem.sampling.cost(params, number))(params), state, params)
        params = optax.apply_updates(params, update)
        return params, state, path.at[number // 5 + 1].set(params)

    path = jnp.zeros((ITERATIONS // 5 + 1, *start.shape))
    return jax.vmap(to_transform)(jax.lax.fori_loop(0, limit, step, (start, steps.init(start), path))[2][CHECKED // 5])


@jax.jit
def exact_costs(cost: jaxreg.Cost, path: Transform) -> Array:
    """Return the metric on one fixed draw of many samples."""
    return jax.lax.map(cost.draw(jax.random.key(SEEDS), 300_000), path)


class Runs(NamedTuple):
    costs: np.ndarray
    error: float
    setup: float
    step: float


class Problem:
    """One level with no regulariser, as in the paper: linear models from aligned centres, splines after an affine."""

    def __init__(self, name: str, model: str, metric: str) -> None:
        self.case, self.model = common.cases()[name], model
        fixed, moving = common.images(self.case).values()
        self.unit, spline = mean_voxel(fixed), model == "bspline"
        self.previous = jaxreg.register(fixed, moving, "affine").transform if spline else centres(fixed, moving)
        known = (x.replace(data=np.where(x.data == CT_PADDING, np.nan, np.float32(x.data))) for x in (fixed, moving))
        self.cost = jaxreg.Cost(*(jaxreg.smooth(x, 1.0) for x in known), metric, initial=self.previous)
        self.start = BSpline.identity(fixed, 20.0) if spline else Affine.identity(3)

    def run(self, optimizer: Any) -> Runs:
        costs, errors, seconds = [], [], []
        for seed in range(SEEDS):
            drawn, model = self.cost.draw(jax.random.key(seed)), None if self.model == "bspline" else self.model
            call = functools.partial(descend, drawn, self.start, optimizer, model=model)
            path, elapsed = common.timed(functools.partial(call, ITERATIONS))
            costs.append(exact_costs(self.cost, path))
            errors.append(common.accuracy(self.case, compose(jax.tree.map(lambda x: x[-1], path), self.previous)))
            seconds.append(elapsed)
        setup = common.timed(functools.partial(call, 0))[1]
        return Runs(np.array(costs), float(np.mean(errors)), setup, (min(seconds) - setup) / ITERATIONS)


def row(name: str, runs: Runs, baseline: Runs) -> list[str]:
    def needed(runs: Runs) -> np.ndarray:
        reached = runs.costs <= baseline.costs[:, -1:]
        return np.where(reached.any(1), CHECKED[reached.argmax(1)], np.inf)

    own, base = np.median(needed(runs)), np.median(needed(baseline))
    found = (
        [f"{own:.0f}", f"{base / own:.1f}", f"{runs.setup + own * runs.step:.2f}"]
        if np.isfinite(own)
        else ["never", "", ""]
    )
    print(name, found, runs.error, runs.setup, runs.step, file=sys.stderr, flush=True)
    return [name, *found, f"{runs.error:.2f}"]


HEADING = ["iterations", "times fewer", "seconds", "final error (mm)"]


def protocol() -> None:
    figure, rows, sweeps = Figure(figsize=(12, 2.8), layout="constrained"), [], []
    for axis, (title, (name, model, metric)) in zip(figure.subplots(1, len(PROBLEMS)), PROBLEMS.items(), strict=True):
        problem = Problem(name, model, metric)
        methods = {
            "FASGD": optim.FASGD(matrix_scale=1e5 / problem.unit**2),
            "FPSGD": optim.FPSGD(),
            "FPSGD, probe=0": optim.FPSGD(probe=0.0),
            "PSGD-J": optim.JacobiPSGD(),
            "AdaGrad": optim.AdaGrad(),
        }
        found = {
            label: problem.run(method)
            for label, method in (methods | ({"PSGD-H": optim.HessianPSGD()} if metric == "ssd" else {})).items()
        }
        for label, runs in found.items():
            rows.append([title if label == "FASGD" else "", *row(label, runs, found["FASGD"])])
            axis.plot(CHECKED[1:], np.median(runs.costs, 0)[1:], label=label)
        axis.set(title=title, xlabel="iteration", xscale="log")
        if name == "lung":
            variants = {f"τ = {tau}": optim.FPSGD(regularization=tau) for tau in (0.0, 0.2, 0.4, 0.8, 1.0)}
            variants |= {
                f"κ = {kappa:.0f}": optim.FPSGD(condition=kappa)
                for kappa in (1.0, 2.0, 8.0, 16.0)
                if model == "bspline"
            }
            variants |= {f"N_sp = {count}": optim.FPSGD(estimation_samples=count) for count in (5000, 200_000)}
            sweeps += [
                [title if n == 0 else "", *row(label, problem.run(o), found["FASGD"])]
                for n, (label, o) in enumerate(variants.items())
            ]
    figure.axes[0].set_ylabel("exact cost, median of 5 seeds")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(common.DOCS / "images" / "stochastic.png", dpi=85)
    tables = (
        common.table(["problem", "method", *HEADING], rows),
        common.table(["problem", "FPSGD with", *HEADING], sweeps),
    )
    common.publish("papers.md", "stochastic", "\n\n".join([*tables, f"{common.machine()}."]))


def like_elastix(
    case: dict[str, str], sampler: Any, iterations: int = ITERATIONS, patience: int | None = None, **options: Any
) -> tuple[jaxreg.Result, float]:
    """Three levels with 5000 samples for each model, MI, no regulariser, a final grid of 10 mm."""
    fixed, moving = common.images(case).values()
    optimizer, levels = optim.FPSGD(patience=patience), [(4, 20.0), (2, 20 / 2**0.5), (1, 10.0)]
    stages = [
        Stage("affine", "mi", optimizer, [Level(shrink, iterations) for shrink, _ in levels], RandomSampler()),
        Stage(
            "bspline",
            "mi",
            optimizer,
            [Level(shrink, iterations, None, spacing) for shrink, spacing in levels],
            sampler,
            False,
            False,
        ),
    ]
    return common.warm(lambda: jaxreg.register(fixed, moving, stages, initial=centres(fixed, moving), **options), 3)


def step_milliseconds(side: int) -> float:
    image = jaxreg.Image(np.random.default_rng(0).random((side,) * 3, np.float32))
    cost, spline = jaxreg.Cost(image, image, "mi").draw(jax.random.key(0)), BSpline.identity(image, side / 16)
    call = functools.partial(descend, cost, spline, optim.FPSGD(), model=None)
    long, short = (common.warm(functools.partial(call, limit), 2)[1] for limit in (ITERATIONS, 0))
    return 1e3 * (long - short) / ITERATIONS


def against_elastix() -> None:
    """Each time is the best of three. elastix takes turns with jaxreg's variants, as the machine's speed drifts."""
    case, theirs, ours = common.cases()["lung"], [], []
    variants: dict[str, dict[str, Any]] = {
        "RandomSampler": {"sampler": RandomSampler()},
        "RandomSampler, 300 iterations": {"sampler": RandomSampler(), "iterations": 300},
        "RandomSampler, detect_padding=False": {"sampler": RandomSampler(), "detect_padding": False},
        "RandomGridSampler": {"sampler": RandomGridSampler()},
        "RandomGridSampler, patience=50": {"sampler": RandomGridSampler(), "patience": 50},
    }
    for number, (name, settings) in enumerate(variants.items()):
        if number % 2 == 0:
            theirs.append(record.run_peer("elastix-fpsgd", {"lung": case})["lung"])
        result, seconds = like_elastix(case, **settings)
        ours.append((f"jaxreg, {name}", common.accuracy(case, result.transform), seconds))
    best = min(theirs, key=lambda run: run["seconds"])
    rows = [
        [name, f"{error:.2f}", f"{seconds:.1f}", f"{best['seconds'] / seconds:.1f}"]
        for name, error, seconds in [(best["version"], best["accuracy"], best["seconds"]), *ours]
    ]
    steps = ", ".join(f"{step_milliseconds(side):.2f} ms at {side}³" for side in (64, 256))
    text = common.table(["lung", "error (mm)", "warm seconds", "times faster"], rows)
    common.publish(
        "papers.md",
        "elastix-fpsgd",
        f"{text}\n\nOn a 19³ control grid one iteration with 5000 scattered samples takes {steps}.",
    )


@jax.jit
def _level_in_own_loop(cost: jaxreg.Cost, spline: BSpline, key: Array) -> BSpline:
    estimate, steps = jax.random.split(key)
    optimizer = jaxreg.fpsgd(cost, spline, estimate)

    def step(carry: Any, key: Array) -> Any:
        updates, state = optimizer.update(jax.grad(cost.draw(key))(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (spline, optimizer.init(spline)), jax.random.split(steps, ITERATIONS))[0][0]


def in_own_loop(fixed: jaxreg.Image, moving: jaxreg.Image, affine: Transform, key: Array) -> Transform:
    """A spline on the three grids of `optimizer="fpsgd"`, from the public parts, and with no floor under det J."""
    spline, shrinks = BSpline.identity(fixed, 32 * mean_voxel(fixed)), [4, 2, 1]
    for number, pair in enumerate(zip(jaxreg.pyramid(fixed, shrinks), jaxreg.pyramid(moving, shrinks), strict=True)):
        cost = jaxreg.Cost(*pair, "mi", Membrane(0.0075) + Bending(0.2), initial=affine)
        spline = _level_in_own_loop(cost, spline.refine() if number else spline, jax.random.fold_in(key, number))
    return compose(spline, affine)


def own_loop() -> None:
    case, errors = common.cases()["lung"], []
    fixed, moving = common.images(case).values()
    for key in map(jax.random.key, range(3)):
        theirs = jaxreg.register(fixed, moving, optimizer="fpsgd", key=key).transform
        errors.append([common.accuracy(case, x) for x in (theirs, in_own_loop(fixed, moving, theirs.parts[1], key))])
    stage, loop = (", ".join(f"{error:.3f}" for error in column) for column in np.transpose(errors))
    text = f'On the lung, for three keys, `optimizer="fpsgd"` ends at {stage} mm, and `jaxreg.fpsgd` at {loop} mm.'
    common.publish("papers.md", "own-loop", text)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["protocol", "own_loop", "against_elastix"]:
        {"protocol": protocol, "own_loop": own_loop, "against_elastix": against_elastix}[part]()
