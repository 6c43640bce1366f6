"""Run another tool on some cases: `python -P peers.py TOOL CASES_JSON FOLDER`.

After each case it prints a line of JSON: the seconds of the registration call, from images in memory, and the transform
files in the order that they act. It does not import jaxreg, because a tool may need an environment of its own.
"""

import functools
import importlib.metadata
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Case = dict[str, str]
Run = tuple[float, list[str]]
Stages = list[tuple[str, dict[str, Any]]]
"""For each stage of elastix, the default map to start from (or "" for none), and the settings to put in it."""


def greedy(case: Case, folder: Path) -> Run:
    """The commands of its quick start, with NMI where the contrasts differ, and fewer levels for a thin image."""
    import picsl_greedy
    import SimpleITK

    images = {
        role: SimpleITK.ReadImage(case[role], SimpleITK.sitkFloat32)
        for role in ("fixed", "moving", "fixed_mask")
        if role in case
    }
    ndim = images["fixed"].GetDimension()
    differ = Path(case["fixed"]).parent.name == "contrast" or case.get("contrasts") == "differ"
    metric = "NMI" if differ else "NCC " + "x".join("2" * ndim)
    thinnest = min(images["fixed"].GetSize())  # It refuses a level of under four slices.
    levels = "x".join(["100", "50", "10"][: 1 + (thinnest >= 8) + (thinnest >= 16)])
    shared = f"-V 0 -threads {len(os.sched_getaffinity(0))} -i fixed moving -n {levels} -m {metric}"
    shared += " -gm fixed_mask" if "fixed_mask" in case else ""
    matrix, field, tool = folder / "affine.ras", folder / "field.nii", getattr(picsl_greedy, f"Greedy{ndim}D")()
    with Path(os.devnull).open("w") as silent:
        start = time.perf_counter()
        tool.execute(
            f"{shared} -a -dof {6 if case['model'] == 'rigid' else 12} -ia-image-centers -o {matrix}",
            out=silent,
            **images,
        )
        if case["model"] == "bspline":
            tool.execute(f"{shared} -it {matrix} -wp 0 -o {field}", out=silent)
        return time.perf_counter() - start, [str(path) for path in (field, matrix) if path.exists()]


def _default_stages(case: Case) -> Stages:
    """Its default maps, with the centres aligned first."""
    settings = {"AutomaticTransformInitialization": "true", "ErodeMask": "false"}
    return [(model, settings) for model in (["affine", "bspline"] if case["model"] == "bspline" else [case["model"]])]


def _fpsgd_stages(case: Case) -> Stages:
    """The optimiser and settings of Qiao et al. (2019)."""
    shared = {
        "NumberOfResolutions": 3,
        "Optimizer": "PreconditionedStochasticGradientDescent",
        "MaximumNumberOfIterations": 500,
        "NumberOfSpatialSamples": 5000,
        "NumberOfSamplesForPrecondition": 50000,
        "RegularizationKappa": 0.6,
        "ConditionNumber": 4,
    }
    spline = {
        "Registration": "MultiResolutionRegistration",
        "Metric": "AdvancedMattesMutualInformation",
        "Transform": "RecursiveBSplineTransform",
    }
    return [(model, own | shared | (spline if model == "bspline" else {})) for model, own in _default_stages(case)]


def _lung_stages(case: Case) -> Stages:
    """Par0011 of the elastix model zoo: the entry of Staring et al. (2010) in the EMPIRE10 lung challenge."""

    def stage(shrinks: list[int], iterations: int, **own: Any) -> tuple[str, dict[str, Any]]:
        return "", {
            "Registration": "MultiResolutionRegistration",
            "FixedImagePyramid": "FixedRecursiveImagePyramid",
            "MovingImagePyramid": "MovingRecursiveImagePyramid",
            "NumberOfResolutions": len(shrinks),
            "ImagePyramidSchedule": [shrink for shrink in shrinks for _ in range(3)],
            "Metric": "AdvancedNormalizedCorrelation",
            "Optimizer": "AdaptiveStochasticGradientDescent",
            "MaximumNumberOfIterations": iterations,
            "AutomaticParameterEstimation": "true",
            "ImageSampler": "RandomCoordinate",
            "NumberOfSpatialSamples": 2000,
            "NewSamplesEveryIteration": "true",
            "MaximumNumberOfSamplingAttempts": 50,
            "Interpolator": "BSplineInterpolator",
            "BSplineInterpolationOrder": 1,
            "HowToCombineTransforms": "Compose",
            "ErodeMask": "false",
        } | own

    def spline(shrinks: list[int], iterations: int, millimetres: float, grids: list[int], **own: Any) -> Any:
        return stage(
            shrinks,
            iterations,
            Registration="MultiMetricMultiResolutionRegistration",
            Metric=["AdvancedNormalizedCorrelation", "TransformBendingEnergyPenalty"],
            UseRelativeWeights="true",
            Metric0RelativeWeight=1.0,
            Metric1RelativeWeight=0.05,
            Transform="BSplineTransform",
            FinalGridSpacingInPhysicalUnits=millimetres,
            GridSpacingSchedule=grids,
            **own,
        )

    automatic = {"AutomaticScalesEstimation": "true", "AutomaticTransformInitialization": "true"}
    return [
        stage([16, 8, 4, 2, 1], 1000, Transform="AffineTransform", **automatic),
        spline([16, 8, 4, 2, 1], 1000, 10.0, [8, 8, 4, 2, 1]),
        spline([4, 3, 2, 1, 1], 2000, 5.0, [16, 8, 4, 2, 1], ErodeMask=["false", "false", "true", "true", "true"]),
    ]


def elastix(case: Case, folder: Path, stages: Callable[[Case], Stages] = _default_stages, unmasked: int = 0) -> Run:
    """Run stages of elastix, of which the first `unmasked` leave out a case's mask."""
    import itk

    def parameters(listed: Stages) -> Any:
        maps = itk.ParameterObject.New()
        for model, settings in listed:
            own = dict(maps.GetDefaultParameterMap(model, settings.get("NumberOfResolutions", 4))) if model else {}
            for key, value in (settings | {"WriteResultImage": "false"}).items():
                own[key] = [str(item) for item in (value if isinstance(value, list) else [value])]
            maps.AddParameterMap(own)
        return maps

    pair, listed = [itk.imread(case[role], itk.F) for role in ("fixed", "moving")], stages(case)
    split, seconds, found = unmasked if "fixed_mask" in case else len(listed), 0.0, None
    for part, masked in ((listed[:split], False), (listed[split:], True)):
        if not part:
            continue
        method = itk.ElastixRegistrationMethod.New(*pair)
        method.SetParameterObject(parameters(part))
        method.SetLogToConsole(False)
        if masked:
            method.SetFixedMask(itk.imread(case["fixed_mask"], itk.UC))
        if found is not None:
            method.SetInitialTransformParameterObject(found)
        start = time.perf_counter()
        method.UpdateLargestPossibleRegion()
        seconds, found = seconds + time.perf_counter() - start, method.GetTransformParameterObject()
    assert found is not None
    assert found.GetNumberOfParameterMaps() == len(listed)
    paths = [str(folder / f"{index}.txt") for index in range(len(listed))]
    for index, path in enumerate(paths):
        alone = itk.ParameterObject.New()
        alone.AddParameterMap(found.GetParameterMap(index))
        alone.SetParameter("InitialTransformParameterFileName", "NoInitialTransform")
        alone.WriteParameterFile(path)
    return seconds, paths


def ants(case: Case, folder: Path, deformable: str = "SyN") -> Run:
    """`ants.registration` with its defaults for a type of transform."""
    import ants

    images = {role: ants.image_read(case[role]) for role in ("fixed", "moving", "fixed_mask") if role in case}
    kind, start = {"rigid": "Rigid", "affine": "Affine", "bspline": deformable}[case["model"]], time.perf_counter()
    found = ants.registration(
        images["fixed"], images["moving"], kind, mask=images.get("fixed_mask"), outprefix=f"{folder}/r"
    )
    return time.perf_counter() - start, found["fwdtransforms"]


def fireants(case: Case, folder: Path) -> Run:
    """On the CPU: centres aligned, an affine, then its greedy model, on three levels with local correlation."""
    from fireants.io import BatchedImages, Image
    from fireants.registration.affine import AffineRegistration
    from fireants.registration.greedy import GreedyRegistration

    pair = [BatchedImages([Image.load_file(case[role], device="cpu")]) for role in ("fixed", "moving")]
    shared, start = {"cc_kernel_size": 5, "progress_bar": False}, time.perf_counter()
    linear = AffineRegistration([4, 2, 1], [200, 100, 50], *pair, init_rigid="cof", optimizer_lr=3e-3, **shared)
    linear.optimize()
    matrix = linear.get_affine_matrix().detach()
    field = GreedyRegistration(
        [4, 2, 1], [200, 100, 25], *pair, optimizer_lr=0.5, smooth_grad_sigma=1, init_affine=matrix, **shared
    )
    field.optimize()
    seconds, path = time.perf_counter() - start, str(folder / "field.nii.gz")
    field.save_as_ants_transforms(path)
    return seconds, [path]


TOOLS: dict[str, tuple[Callable[[Case, Path], Run], str]] = {
    "greedy": (greedy, "picsl-greedy"),
    "elastix": (elastix, "itk-elastix"),
    "elastix-fpsgd": (functools.partial(elastix, stages=_fpsgd_stages), "itk-elastix"),
    "elastix-par0011": (functools.partial(elastix, stages=_lung_stages, unmasked=2), "itk-elastix"),
    "ants": (ants, "antspyx"),
    "ants-cc": (functools.partial(ants, deformable="antsRegistrationSyN[s]"), "antspyx"),
    "fireants": (fireants, "fireants"),
}

if __name__ == "__main__":
    run, package = TOOLS[sys.argv[1]]
    version = f"{package} {importlib.metadata.version(package)}"
    for number, listed in enumerate(json.loads(sys.argv[2])):
        (scratch := Path(sys.argv[3]) / str(number)).mkdir()
        try:
            line = dict(zip(("seconds", "files"), run(listed, scratch), strict=True))
        except (RuntimeError, ValueError, AssertionError) as error:  # A tool that refuses a pair has failed on it.
            line = {"error": " ".join(str(error).split())[-200:]}
        print("\n" + json.dumps({"version": version} | line), flush=True)
