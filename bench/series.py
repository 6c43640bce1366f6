"""Series, and motion of a known kind: `python -m bench.series [PART...]`."""

import functools
import json
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jaxreg
from bench import common, families, motion
from jaxreg import Image, evaluation
from jaxreg.cohort import Tracker, correct_motion
from jaxreg.transforms import Affine, DisplacementField, compose

_HEART, _BREATH = (100, 130), (105, 135)
"""In pixels of the perfusion series: the middle of the heart, and where the added breathing is strongest."""


def _listed(kind: str) -> dict[str, dict[str, Any]]:
    folder = common.data() / "further/series"
    entries = json.loads((folder / "series.json").read_text(encoding="utf-8"))
    return {
        name: entry | {key: jaxreg.load_image(folder / entry[key]) for key in ("image", "labels") if key in entry}
        for name, entry in entries.items()
        if name.startswith(tuple(kind.split()))
    }


def _frames(series: Image) -> list[Image]:
    return [series.replace(data=data) for data in np.moveaxis(series.data, -1, 0)]


def _stacked(frames: Sequence[Any], like: Image) -> Image:
    return like.replace(data=np.stack([np.asarray(frame, np.float32) for frame in frames], -1))


def _dice(entry: dict[str, Any], number: int, transform: Any, digits: int = 4) -> str:
    labels = _frames(entry["labels"])
    wanted = labels[entry["reference"]]
    scores = evaluation.dice(wanted, jaxreg.warp_labels(labels[number], transform, wanted))
    return f"{np.mean([scores[int(label)] for label in np.unique(wanted.data) if label]):.{digits}f}"


def heartbeats() -> None:
    rows = []
    for name, entry in _listed("cine echo").items():
        frames, reference = _frames(entry["image"]), entry["reference"]
        (other,) = set(entry["labelled_frames"]) - {reference}

        def ours(entry: Any = entry, name: str = name) -> Any:
            return correct_motion(entry["image"], entry["reference"], "bspline", cyclic=name.startswith("cine"))

        first, (found, seconds) = common.timed(ours)[1], common.timed(ours)
        pair = jaxreg.register(frames[reference], frames[other])
        fixed = frames.pop(reference)
        pairwise = common.timed(lambda fixed=fixed, frames=frames: jaxreg.register_batch(fixed, frames))[1]
        scores = [_dice(entry, other, x) for x in (Affine.identity(fixed.ndim), pair, found.results[other])]
        rows.append([name, *scores, f"{seconds:.1f} ({first:.0f})", f"{pairwise:.1f}", f"{seconds / pairwise:.2f}"])
    heading = ["series", "Dice before", "pairwise", "as a series", "seconds (first)", "pairwise", "ratio"]
    common.publish("benchmarks.md", "heartbeats", common.table(heading, rows))


def elastix_stack(path: str) -> None:
    """Replace a saved movie by each frame's displacements in pixels, from elastix's groupwise method."""
    import itk

    movie, settings = itk.image_from_array(np.ascontiguousarray(np.load(path).T)), itk.ParameterObject.New()
    own = settings.GetDefaultParameterMap("groupwise", 3, 16.0)
    own["Metric"], own["SubtractMean"] = ["PCAMetric2"], ["true"]
    settings.AddParameterMap(own)
    found = itk.elastix_registration_method(movie, movie, parameter_object=settings, log_to_console=False)[1]
    field = itk.transformix_deformation_field(movie, found, output_directory=str(Path(path).parent))
    np.save(path, itk.array_from_image(field)[..., :2].transpose(0, 2, 1, 3))


def _by_elastix(series: Image, reference: int) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "movie.npy", np.float32(series.data))
        common.in_new_process("series", "elastix_stack", str(path))
        fields = [DisplacementField.from_voxels(u, _frames(series)[0]) for u in np.load(path)]
    return [compose(fields[reference].inverse(), field) for field in fields]


def _breath(points: np.ndarray, lag: int, pixel: float, centre: Any) -> np.ndarray:
    """Move points, in pixels, by a breath of up to 8 mm around a centre."""
    near = np.exp(-((points - centre) ** 2).sum(-1, keepdims=True) / (2 * 45**2))
    return points + 8 / pixel * np.sin(2 * np.pi * lag / 4.7) * near * [0.4, 1]


def perfusion() -> None:
    tools: dict[str, Callable[[Image, int], Sequence[Any]]] = {
        "no correction": lambda series, _: [Affine.identity(2)] * series.data.shape[-1],
        "jaxreg": lambda series, n: correct_motion(series, n, "bspline").transforms,
        "jaxreg, pairwise MI": lambda series, n: correct_motion(series, n, "bspline", metric="mi").transforms,
    } | ({"elastix, groupwise": _by_elastix} if shutil.which("elastix") else {})
    rows = []
    for name, entry in _listed("perfusion").items():
        series, middle = entry["image"], entry["image"].data.shape[-1] // 2
        pixel, grid = series.spacing[0], np.moveaxis(np.indices(series.shape), 0, -1)

        breath = functools.partial(_breath, pixel=pixel, centre=_BREATH)
        places = [np.moveaxis(breath(grid, n - middle), -1, 0) for n in range(series.data.shape[-1])]
        moved = [
            ndimage.map_coordinates(np.float32(x.data), at, mode="nearest")
            for x, at in zip(_frames(series), places, strict=True)
        ]
        heart = apply_affine(series.affine, grid[np.linalg.norm(grid - _HEART, axis=-1) < 28])
        for tool, run in tools.items():
            plain = run(series, middle)
            breathing, seconds = common.timed(functools.partial(run, _stacked(moved, series), middle))
            ends = [
                [apply_affine(np.linalg.inv(series.affine), np.asarray(t(heart))) for t in own]
                for own in (breathing, plain)
            ]
            errors = [
                pixel * np.linalg.norm(breath(a, n - middle) - b, axis=1).mean()
                for n, (a, b) in enumerate(zip(*ends, strict=True))
            ]
            rows.append([name, tool, f"{np.mean(errors):.2f}", f"{max(errors):.2f}", f"{seconds:.1f}"])
    heading = ["series", "tool", "mean error, mm", "worst frame", "seconds"]
    common.publish("benchmarks.md", "perfusion", common.table(heading, rows))


def _grid(like: Image, voxel: float, turn: float = 0.0) -> tuple[Image, np.ndarray]:
    """Return an empty image of cubic voxels around the middle of another, and its voxels' places."""
    shape, affine = np.round(np.array([176, 210, 160]) / voxel).astype(int), np.eye(4)
    affine[:3, :3] = voxel * Rotation.from_rotvec([turn, 0, 0]).as_matrix()
    centre = apply_affine(like.affine, ndimage.center_of_mass(like.data > 0))
    affine[:3, 3] = centre - affine[:3, :3] @ (shape - 1) / 2
    return Image(np.zeros(shape, np.float32), affine), apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def _distances(transform: Any, points: np.ndarray, ends: Any) -> np.ndarray:
    return np.linalg.norm(np.asarray(transform(points)) - np.asarray(ends), axis=-1)


def _recovery(t1: Image, rng: np.random.Generator) -> str:
    (like, places), share = _grid(t1, 3.2), t1.data / np.percentile(t1.data[t1.data > 0], 85)
    relaxation, density = np.interp(share, [0.3, 0.7, 1], [3500, 1400, 850]), np.clip(share / 0.2, 0, 1)
    brain, frames = places[np.asarray(jaxreg.sample(t1, places)) > 0], []
    poses = [Affine.rigid(rng.normal(0, 0.013, 3), rng.normal(0, 1.5, 3), brain.mean(0)) for _ in range(7)]
    for delay, pose in zip((150, 400, 650, 900, 1400, 2200, 3500), poses, strict=True):
        signed = jaxreg.warp(
            t1.replace(data=density * (1 - 2 * np.exp(-delay / relaxation))), pose.inverse(), like
        ).data
        frames.append(np.hypot(np.asarray(signed) + rng.normal(0, 0.01, like.shape), rng.normal(0, 0.01, like.shape)))
    worst = [
        max(_distances(t, brain, pose(poses[3].inverse()(brain))).mean() for t, pose in zip(found, poses, strict=True))
        for found in (correct_motion(_stacked(frames, like), metric=metric).transforms for metric in (None, "ssd"))
    ]
    return (
        f'- Inversion recovery: the worst frame is {worst[0]:.2f} mm off. With `metric="ssd"` it is {worst[1]:.1f} mm.'
    )


def _t1_map(rng: np.random.Generator) -> str:
    entry = _listed("cine")["cine-SC-HF-I-1"]
    volume, labels = (_frames(entry[key])[entry["reference"]] for key in ("image", "labels"))
    share, heart = volume.data[..., 4] / np.percentile(volume.data[..., 4], 99), labels.data[..., 4] > 0
    relaxation = np.interp(share, [0.1, 0.3, 0.7, 1], [600, 1000, 1600, 1700])
    density, pixel = np.clip(share / 0.15, 0, 1) * (0.6 + 0.4 * share), volume.spacing[0]
    breath = functools.partial(_breath, pixel=pixel, centre=ndimage.center_of_mass(heart))
    grid, frames = np.moveaxis(np.indices(share.shape), 0, -1), []
    for lag, delay in enumerate((130, 210, 290, 700, 1130, 1210, 2130, 3130), -7):
        places = np.moveaxis(breath(grid, lag), -1, 0)
        signed = ndimage.map_coordinates(
            density * (1 - 2 * np.exp(-delay / relaxation)), places, order=1, mode="nearest"
        )
        frames.append(np.hypot(rng.normal(signed, 0.015), rng.normal(0, 0.015, share.shape)))
    found, points = (
        correct_motion(np.stack(frames, -1), 7, "bspline"),
        grid[ndimage.binary_dilation(heart, iterations=5)],
    )
    errors = [
        pixel * np.linalg.norm(breath(np.asarray(transform(np.float32(points))), lag) - points, axis=1).mean()
        for lag, transform in enumerate(found.transforms, -7)
    ]
    return f"- T1 map of a breathing heart: the error is {np.mean(errors):.2f} mm, and {max(errors):.2f} at worst."


def _still(rng: np.random.Generator) -> str:
    sources = {"fMRI": jaxreg.load_image(common.data() / "series/fmri_moved.nii.gz")}
    sources["perfusion"] = _listed("perfusion")["perfusion-rest"]["image"]
    found = []
    for name, source in sources.items():
        frame = _frames(source)[-3]
        noise, points = 0.03 * np.percentile(frame.data, 99.5), evaluation.measures.spread_over(frame)
        series = _stacked([frame.data + rng.normal(0, noise, frame.shape) for _ in range(12)], frame)
        for model in ("rigid", "bspline"):
            worst = max(_distances(t, points, points).mean() for t in correct_motion(series, model=model).transforms)
            found.append(f"{worst / frame.spacing.min():.3f} for {name} with `{model}`")
    return f"- Still series: the worst frame's false motion, in voxels, is {', '.join(found)}."


def _epi(t1: Image, t2: Image, rng: np.random.Generator) -> str:
    (like, places), (fixed, points) = _grid(t1, 2.5, 0.25), _grid(t1, 2.0)
    axis, centre, fixed = like.affine[:3, 1] / 2.5, places.mean((0, 1, 2)), jaxreg.warp(t1, np.eye(4), fixed)
    pose, points = Affine.rigid([0.03, -0.02, 0.04], [3, -2, 2], centre), points[np.asarray(fixed.data) > 0]

    def pull(x: Any) -> np.ndarray:
        spots = [([0, 50, -15], 8), ([45, 0, -35], -6), ([-45, 0, -35], -6)]
        shift = sum(size * np.exp(-((x - centre - at) ** 2).sum(-1) / (2 * 20**2)) for at, size in spots)
        return np.asarray(pose(x + shift[..., None] * axis))

    data = np.asarray(jaxreg.sample(jaxreg.smooth(t2, 1.0), pull(places)))
    epi = like.replace(
        data=np.hypot(*(rng.normal(x, 0.025 * np.percentile(data, 99.5), data.shape) for x in (data, 0)))
    )
    results = [jaxreg.register(fixed, epi, **x).transform for x in ({"model": "affine"}, {}, {"along": "j"})]
    results.append(jaxreg.register(jaxreg.warp(t2, np.eye(4), fixed), epi, along="j").transform)
    errors = [np.linalg.norm(pull(np.asarray(x(points))) - points, axis=1) for x in results]
    moves = np.asarray(results[2](points) - results[2].parts[1](points))
    off_axis = np.linalg.norm(np.cross(moves, axis), axis=1).max()
    cells = np.unique((points - points.min(0)) // 30, axis=0, return_inverse=True)[1]
    regions = [ndimage.mean(x, cells, np.flatnonzero(np.bincount(cells) > 300)) for x in errors]
    means = [f"{x.mean():.2f} ({x.max():.1f})" for x in errors]
    return (
        f"- EPI: the mean (largest) error in the brain is {means[0]} mm for an affine, {means[1]} for a free field and "
        f'{means[2]} with `along="j"`.\n  That is under the affine\'s in {np.sum(regions[2] < regions[0])} of '
        f"{len(regions[0])} cubes of 30 mm. The field leaves the axis by {off_axis:.0e} mm.\n  Registered to the T2 "
        f"itself, the error is {means[3]} mm, and under that affine's in {np.sum(regions[3] < regions[0])} cubes."
    )


def _jumps() -> str:
    volume = _frames(jaxreg.load_image(common.data() / "series/fmri_moved.nii.gz"))[0]
    centre, rng = apply_affine(volume.affine, (np.array(volume.shape) - 1) / 2), np.random.default_rng(0)
    poses = [Affine.rigid(rng.normal(0, 0.02, 3), rng.normal(0, 1.5, 3), centre) for _ in range(8)]
    frames = [jaxreg.warp(volume, x.inverse(), volume, interpolation="cubic", fill=np.nan).data for x in poses]
    brain = apply_affine(volume.affine, np.argwhere(volume.data > volume.data.mean()))
    found = correct_motion(_stacked(frames, volume), volume).transforms
    worst = max(_distances(t, brain, pose(brain)).mean() for t, pose in zip(found, poses, strict=True))
    return f"- Eight unrelated poses of a real fMRI volume: the worst is {worst / volume.spacing.min():.3f} voxel off."


def known() -> None:
    t1, t2 = (jaxreg.load_image(next((common.data() / "cases/atlas").glob(f"{name}.*"))) for name in ("t1", "t2"))
    t1, t2 = t1.replace(data=np.float32(t1.data)), t2.replace(data=np.float32(t2.data) * (t1.data > 0))
    rng = np.random.default_rng(0)
    lines = [_recovery(t1, rng), _still(rng), _epi(t1, t2, rng), _t1_map(rng), _jumps()]
    common.publish("benchmarks.md", "known-motion", "\n".join(lines))


def tracking() -> None:
    volume = _frames(jaxreg.load_image(common.data() / "series/fmri_moved.nii.gz"))[2]
    volume, rng = volume.replace(data=np.pad(volume.data, [(0, 0), (0, 0), (1, 1)], "edge")), np.random.default_rng(0)
    centre, noise = apply_affine(volume.affine, (np.array(volume.shape) - 1) / 2), 0.01 * np.percentile(volume.data, 99)
    walk = np.cumsum(rng.normal(0, np.repeat([0.002, 0.12], 3), (300, 6)), 0)
    poses = [Affine.rigid(step[:3], step[3:], centre) for step in walk - walk[150]]
    clean = (np.asarray(jaxreg.warp(volume, pose.inverse(), volume, interpolation="cubic").data) for pose in poses)
    series = _stacked([np.abs(rng.normal(data, noise)) for data in clean], volume)
    brain, frames = apply_affine(volume.affine, np.argwhere(volume.data > volume.data.mean())[::20]), _frames(series)
    few = list(range(0, 300, 50))

    def stream() -> list[Any]:
        tracker, results = Tracker(frames[150]), [None]
        for frame in frames:
            results.append(tracker.track(frame, results[-1]))
        return [result.transform for result in results[1:]]

    def theirs(tool: Any) -> dict[int, Affine]:
        with tempfile.TemporaryDirectory() as folder:
            jaxreg.save_image(series.replace(data=series.data[..., few]), path := Path(folder) / "few.nii")
            rows = motion.parameters(tool, path)
        return {
            n: Affine.rigid(Rotation.from_euler("xyz", x[3:]).as_rotvec(), x[:3], centre)
            for n, x in zip(few, rows, strict=True)
        }

    first = common.timed(lambda: correct_motion(series.replace(data=series.data[..., :2])))[1]
    runs = {
        "`correct_motion`": common.warm(lambda: correct_motion(series).transforms, 2),
        "`Tracker` alone": common.warm(stream),
    }
    peers = {"SimpleITK": motion.itk} | {name: tool for name, program, tool in motion.PROGRAMS if shutil.which(program)}
    runs |= {name: common.timed(lambda tool=tool: theirs(tool)) for name, tool in peers.items()}
    rows, own = [], runs["`correct_motion`"][1] / 300
    for name, (found, seconds) in runs.items():
        error = np.mean([_distances(found[n], brain, poses[n](brain)).mean() for n in few if n != 150])
        rows.append([name, f"{1000 * seconds / len(found):.1f}", f"{seconds / len(found) / own:.1f}", f"{error:.3f}"])
    table = common.table(["tool", "ms a frame", "ratio", "error on those frames, mm"], rows)
    common.publish("benchmarks.md", "tracking", f"{table}\n\nA first call compiles for {first:.0f} s.")


def unseen() -> None:
    rows = []
    for family in ("lung", "dirlab"):
        for name, case in list(families.members(family).items())[:2]:
            images = common.images(case)
            fixed = images["fixed"]
            series = _stacked([fixed.data, jaxreg.warp(images["moving"], np.eye(4), fixed, fill=np.nan).data], fixed)
            found = correct_motion(series, 0, "bspline", mask=images.get("fixed_mask")).results[1]
            transforms = Affine.identity(3), jaxreg.register(**images).transform, found.transform
            scores = [f"{common.accuracy(case, x):.2f}" for x in transforms]
            rows.append([f"{name}, mm", *scores, ", ".join(map(str, found.doubts))])
    (entry,) = _listed("cortex").values()
    frames, found = (
        _frames(entry["image"]),
        correct_motion(entry["image"], entry["reference"], "bspline", sections=True),
    )
    for n in sorted(set(entry["labelled_frames"]) - {entry["reference"]}):
        results = Affine.identity(2), jaxreg.register(frames[entry["reference"]], frames[n]), found.results[n]
        rows.append(
            [
                f"cortex, section {n}, Dice",
                *(_dice(entry, n, x, 2) for x in results),
                ", ".join(map(str, results[2].doubts)),
            ]
        )
    common.publish(
        "benchmarks.md", "unseen-series", common.table(["case", "before", "pairwise", "as a series", "doubts"], rows)
    )


def unseen_tracking() -> None:
    rows, rng = [], np.random.default_rng(0)
    for family in ("jsrt", "histology", "dirlab", "chaos", "mrpet"):
        source = common.images(next(iter(families.members(family).values())))["moving"]
        data = np.float32(source.data).reshape(*source.shape, -1).mean(-1)
        (source,) = jaxreg.pyramid(source.replace(data=data), [-(-max(source.shape) // 256)])
        points, voxel = evaluation.measures.spread_over(source), source.spacing.prod() ** (1 / source.ndim)
        turns, shifts = (
            np.cumsum(rng.normal(0, x, (12, n)), 0) for x, n in ((0.01, 2 * source.ndim - 3), (voxel, source.ndim))
        )
        poses = [Affine.rigid(*pose, points.mean(0)) for pose in zip(turns - turns[0], shifts - shifts[0], strict=True)]
        noise = 0.02 * np.ptp(np.percentile(source.data, [0.5, 99.5]))
        frames = [
            rng.normal(jaxreg.warp(source, x.inverse(), source, interpolation="cubic", fill=np.nan).data, noise)
            for x in poses
        ]
        frames[6] = rng.permutation(frames[6].ravel()).reshape(source.shape)
        results = correct_motion(_stacked(frames, source), 0).results
        errors = [
            _distances(x.transform, points, pose(points)).mean() / voxel for x, pose in zip(results, poses, strict=True)
        ]
        doubted = ", ".join(str(n) for n, x in enumerate(results) if x.doubts or not x.ok)
        rows.append([family, "×".join(map(str, source.shape)), f"{np.delete(errors, 6).max():.3f}", doubted])
    heading = ["family", "frame", "worst error, voxels", "frames in doubt"]
    common.publish("benchmarks.md", "unseen-tracking", common.table(heading, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    parts = {part.__name__: part for part in (heartbeats, perfusion, known, tracking, unseen, unseen_tracking)}
    for part in sys.argv[1:] or parts:
        parts[part]()
