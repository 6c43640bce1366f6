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
from jaxreg import GridSampler, Level, RandomGridSampler, RandomSampler, Stage, optim
from jaxreg.objective import level
from jaxreg.objective.minimize import run_level
from jaxreg.registration import solve
from jaxreg.registration.plan import mean_voxel
from jaxreg.transforms import Affine, Transform

ITERATIONS, SEEDS = 500, 5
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


@functools.partial(jax.jit, static_argnames="shapes")
def descend(inputs: level.Inputs, start: Array, optimizer: Any, limit: Array, shapes: level.Shapes) -> Array:
    """Estimate, then step in a loop of our own, and return the parameters after every fifth step."""
    sampling = level.pose(inputs, shapes, level.make_objective(inputs, shapes), start)[0].sampling
    steps = optimizer.transformation(sampling, start)

    def step(number: Array, carry: Any) -> Any:
        params, state, path = carry
        update, state = steps.update(jax.grad(sampling.cost(params, number))(params), state, params)
        params = optax.apply_updates(params, update)
        return params, state, path.at[number // 5 + 1].set(params)

    return jax.lax.fori_loop(
        0, limit, step, (start, steps.init(start), jnp.zeros((ITERATIONS // 5 + 1, *start.shape)))
    )[2]


@functools.partial(jax.jit, static_argnames="shapes")
def exact_costs(inputs: level.Inputs, path: Array, shapes: level.Shapes) -> Array:
    """Return the mean metric over every second voxel along each axis."""
    objective = level.make_objective(inputs, shapes)
    samples = GridSampler().prepare(objective.fixed, (2, 2, 2))(())

    def cost(params: Array) -> Array:
        batch = objective.weigh(samples, params)
        return objective.cost(batch)(params) / batch.share

    return jax.lax.map(cost, path)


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
        settings = {"regularizer": False, "constraint": False} if spline else {}
        stage = Stage(
            model,
            metric,
            "fpsgd",
            [Level(1, ITERATIONS, 1 / self.unit, 20.0 if spline else None)],
            RandomSampler(),
            **settings,
        )
        plan = jaxreg.plan(fixed, moving, [stage])
        self.inputs, self.start, self.shapes = solve.first_level(plan, fixed, moving, self.previous)

    def run(self, optimizer: Any) -> Runs:
        costs, errors, seconds = [], [], []
        for seed in range(SEEDS):
            call = functools.partial(
                descend,
                self.inputs.replace(key=np.array([0, seed], np.uint32)),
                self.start,
                optimizer,
                shapes=self.shapes,
            )
            path, elapsed = common.timed(functools.partial(call, ITERATIONS))
            costs.append(exact_costs(self.inputs, path[CHECKED // 5], self.shapes))
            errors.append(
                common.accuracy(
                    self.case,
                    level.assemble(path[-1], self.previous, self.inputs.pair.frame, self.model, self.shapes.grid),
                )
            )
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
    plan = jaxreg.plan(
        image,
        image,
        [Stage("bspline", "mi", "fpsgd", [Level(1, ITERATIONS, None, side / 16)], RandomSampler(), False, False)],
    )
    inputs, start, shapes = solve.first_level(plan, image, image, Affine.identity(3))
    call = functools.partial(run_level, inputs, start)
    long, short = (common.warm(functools.partial(call, np.int32(limit), shapes), 2)[1] for limit in (ITERATIONS, 0))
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


if __name__ == "__main__":
    for part in sys.argv[1:] or ["protocol", "against_elastix"]:
        {"protocol": protocol, "against_elastix": against_elastix}[part]()
