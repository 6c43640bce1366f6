"""Motion correction of two real series, against other tools' parameters: `python -m bench.motion`."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from nibabel.eulerangles import mat2euler
from scipy.spatial.transform import Rotation

import jaxreg
from bench import common
from jaxreg.transforms import Affine

SERIES = ("fmri_moved", "spine_fmri")


def _centre(image: Any) -> np.ndarray:
    return image.affine @ np.r_[(np.array(image.shape[:3]) - 1) / 2, 1]


def _from_itk(euler: Any) -> np.ndarray:
    return np.roll(euler, 3) * np.tile([-1, -1, 1], 2)


def itk(fixed: Path, moving: Path) -> np.ndarray:
    """Return the parameters of ITK's own Euler transform, fitted by mean squares, in RAS."""
    images = [sitk.ReadImage(path, sitk.sitkFloat32) for path in (fixed, moving)]
    euler = sitk.Euler3DTransform((_centre(nib.load(fixed))[:3] * [-1, -1, 1]).tolist())
    euler.SetComputeZYX(True)
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMeanSquares()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 1e-4, 500, 0.7, 1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([1, 1, 1])
    method.SetSmoothingSigmasPerLevel(np.prod(images[0].GetSpacing()) ** (1 / 3) * np.array([3, 1.5, 0.7]))
    method.SetInitialTransform(euler)
    method.Execute(*images)
    return _from_itk(euler.GetParameters())


def elastix(fixed: Path, moving: Path) -> np.ndarray:
    """Return the parameters of elastix's Euler transform, by mean squares and its stochastic optimiser."""
    settings = {
        "Registration": "MultiResolutionRegistration",
        "Transform": "EulerTransform",
        "ComputeZYX": "true",
        "Metric": "AdvancedMeanSquares",
        "Optimizer": "AdaptiveStochasticGradientDescent",
        "AutomaticScalesEstimation": "true",
        "ImageSampler": "RandomCoordinate",
        "NewSamplesEveryIteration": "true",
        "FixedImagePyramid": "FixedSmoothingImagePyramid",
        "MovingImagePyramid": "MovingSmoothingImagePyramid",
        "WriteResultImage": "false",
    }
    folder, lines = moving.parent, [f'({key} "{value}")' for key, value in settings.items()]
    lines += ["(NumberOfResolutions 3)", "(MaximumNumberOfIterations 300)", "(BSplineInterpolationOrder 3)"]
    (folder / "settings.txt").write_text("\n".join(lines), encoding="utf-8")
    files = ["-f", fixed, "-m", moving, "-p", folder / "settings.txt", "-out", folder]
    subprocess.run(["elastix", *files], check=True, capture_output=True)
    found = (folder / "TransformParameters.0.txt").read_text(encoding="utf-8").partition("(TransformParameters")[2]
    return _from_itk(np.array(found.partition(")")[0].split(), float))  # It too turns about the image's centre.


def niftyreg(fixed: Path, moving: Path) -> np.ndarray:
    """Return the parameters of reg_aladin's rigid matrix, from block matching."""
    matrix, files = moving.with_suffix(".txt"), ["-ref", fixed, "-flo", moving, "-res", moving.with_name("res.nii")]
    subprocess.run(["reg_aladin", *files, "-aff", matrix, "-rigOnly", "-voff"], check=True, capture_output=True)
    found, centre = np.loadtxt(matrix), _centre(nib.load(fixed))
    turn = np.negative(mat2euler(found[:3, :3].T))[::-1]  # nibabel turns about z first, and so undoes our order.
    return np.r_[(found @ centre - centre)[:3], turn]


PROGRAMS = (("elastix", "elastix", elastix), ("NiftyReg", "reg_aladin", niftyreg))


def parameters(tool: Any, path: Path) -> np.ndarray:
    """Return a tool's six parameters for each frame against the middle one."""
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for index, frame in enumerate(nib.four_to_three(nib.load(path))):
            files.append(Path(folder) / f"{index}.nii")
            nib.save(frame, files[-1])
        return np.array([tool(files[len(files) // 2], file) for file in files])


def _residuals(series: jaxreg.Image, found: list[np.ndarray]) -> list[float]:
    """Return the root mean square of each tool's frames less the middle one, where all of them have a value."""
    frames = [series.replace(data=np.float32(frame)) for frame in np.moveaxis(series.data, -1, 0)]
    reference, differences = frames[len(frames) // 2], []
    for rows in found:
        turns = Rotation.from_euler("xyz", rows[:, 3:]).as_rotvec()
        maps = [Affine.rigid(turn, row[:3], _centre(series)[:3]) for turn, row in zip(turns, rows, strict=True)]
        warped = [
            jaxreg.warp(*pair, reference, interpolation="cubic", fill=np.nan) for pair in zip(frames, maps, strict=True)
        ]
        differences.append([np.asarray(frame.data) - reference.data for frame in warped])
    known = np.isfinite(differences).all(0)
    return [float(np.sqrt(np.mean(np.array(own)[known] ** 2))) for own in differences]


def main() -> None:
    tools = {f"SimpleITK {sitk.__version__}": itk}
    for name, program, tool in PROGRAMS:
        if shutil.which(program):
            version = subprocess.run([program, "--version"], capture_output=True, text=True, check=False).stdout
            tools[f"{name} {version.split()[-1]}"] = tool
    rows = []
    for name in SERIES:
        path = common.data() / "series" / f"{name}.nii.gz"
        ours = jaxreg.cohort.correct_motion(path).parameters
        found = {"no correction": 0 * ours, "jaxreg": ours} | {key: parameters(x, path) for key, x in tools.items()}
        residuals = _residuals(jaxreg.load_image(path), list(found.values()))
        for (tool, own), residual in zip(found.items(), residuals, strict=True):
            gaps = np.abs(own - ours) * np.repeat([1, 180 / np.pi], 3)
            cells = [f"{x.mean():.3f}, {x.max():.3f}" * (own is not ours) for x in np.hsplit(gaps, 2)]
            moves = np.std(own[:, :2]) > 1e-3 and own is not ours
            cells.append(f"{np.corrcoef(own[:, :2].ravel(), ours[:, :2].ravel())[0, 1]:.2f}" if moves else "")
            rows.append([name, tool, *cells, f"{residual / residuals[0]:.3f}"])
    heading = [
        "series",
        "tool",
        "shifts, mm",
        "rotations, degrees",
        "correlation of the shifts along R and A",
        "residual",
    ]
    common.publish("benchmarks.md", "motion", common.table(heading, rows))


if __name__ == "__main__":
    main()
