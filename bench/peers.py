"""Run another tool on some cases: `python peers.py TOOL CASES_JSON FOLDER`.

It prints the seconds of the registration call, from images in memory, and the transform files in the order that they
act.
It does not import jaxreg, because antspyx may need an environment of its own.
"""

import importlib.metadata
import json
import os
import sys
import time
from pathlib import Path

Case = dict[str, str]
Run = tuple[float, list[str]]


def greedy(case: Case, folder: Path) -> Run:
    """The commands of its quick start, with NMI where the contrasts differ, and fewer levels for a thin image."""
    import picsl_greedy
    import SimpleITK

    images = {
        role: SimpleITK.ReadImage(case[role], SimpleITK.sitkFloat32)
        for role in ("fixed", "moving", "fixed_mask")
        if role in case
    }
    differ = Path(case["fixed"]).parent.name == "contrast" or case.get("contrasts") == "differ"
    metric = "NMI" if differ else "NCC 2x2x2"
    thinnest = min(images["fixed"].GetSize())  # It refuses a level of under four slices.
    levels = "x".join(["100", "50", "10"][: 1 + (thinnest >= 8) + (thinnest >= 16)])
    shared = f"-V 0 -threads {len(os.sched_getaffinity(0))} -i fixed moving -n {levels} -m {metric}"
    shared += " -gm fixed_mask" if "fixed_mask" in case else ""
    matrix, field, tool = folder / "affine.ras", folder / "field.nii", picsl_greedy.Greedy3D()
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


def elastix(case: Case, folder: Path, fpsgd: bool = False) -> Run:
    """Its default maps with the centres aligned first, or the optimiser and settings of Qiao et al. (2019)."""
    import itk

    maps = itk.ParameterObject.New()
    for model in ["affine", "bspline"] if case["model"] == "bspline" else [case["model"]]:
        settings = {"AutomaticTransformInitialization": "true", "WriteResultImage": "false", "ErodeMask": "false"}
        if fpsgd:
            settings |= {"Optimizer": "PreconditionedStochasticGradientDescent", "MaximumNumberOfIterations": "500"}
            settings |= {"NumberOfSpatialSamples": "5000", "NumberOfSamplesForPrecondition": "50000"}
            settings |= {"RegularizationKappa": "0.6", "ConditionNumber": "4"}
        if fpsgd and model == "bspline":
            settings |= {"Registration": "MultiResolutionRegistration", "Metric": "AdvancedMattesMutualInformation"}
            settings |= {"Transform": "RecursiveBSplineTransform"}
        own = maps.GetDefaultParameterMap(model, 3 if fpsgd else 4)
        for key, value in settings.items():
            own[key] = [value]
        maps.AddParameterMap(own)
    method = itk.ElastixRegistrationMethod.New(itk.imread(case["fixed"], itk.F), itk.imread(case["moving"], itk.F))
    method.SetParameterObject(maps)
    method.SetLogToConsole(False)
    if "fixed_mask" in case:
        method.SetFixedMask(itk.imread(case["fixed_mask"], itk.UC))
    start = time.perf_counter()
    method.UpdateLargestPossibleRegion()
    seconds, found, paths = time.perf_counter() - start, method.GetTransformParameterObject(), []
    for index in range(found.GetNumberOfParameterMaps()):
        paths.append(str(folder / f"{index}.txt"))
        alone = itk.ParameterObject.New()
        alone.AddParameterMap(found.GetParameterMap(index))
        alone.SetParameter("InitialTransformParameterFileName", "NoInitialTransform")
        alone.WriteParameterFile(paths[-1])
    return seconds, paths


def ants(case: Case, folder: Path) -> Run:
    """`ants.registration` with its defaults."""
    import ants

    images = {role: ants.image_read(case[role]) for role in ("fixed", "moving", "fixed_mask") if role in case}
    kind, start = {"rigid": "Rigid", "affine": "Affine", "bspline": "SyN"}[case["model"]], time.perf_counter()
    found = ants.registration(
        images["fixed"], images["moving"], kind, mask=images.get("fixed_mask"), outprefix=f"{folder}/r"
    )
    return time.perf_counter() - start, found["fwdtransforms"]


TOOLS = {
    "greedy": (greedy, "picsl-greedy"),
    "elastix": (elastix, "itk-elastix"),
    "elastix-fpsgd": (lambda case, folder: elastix(case, folder, fpsgd=True), "itk-elastix"),
    "ants": (ants, "antspyx"),
}

if __name__ == "__main__":
    run, package = TOOLS[sys.argv[1]]
    results = []
    for number, listed in enumerate(json.loads(sys.argv[2])):
        (scratch := Path(sys.argv[3]) / str(number)).mkdir()
        results.append(run(listed, scratch))
    print(json.dumps({"version": f"{package} {importlib.metadata.version(package)}", "runs": results}))
