"""The proof of a format is that the other tool agrees, within a thousandth of a millimetre."""

import contextlib
import gc
import re
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import jaxreg
from jaxreg.io import load_points, save_points
from jaxreg.io.files import flip_vectors
from jaxreg.io.transforms import elastix
from jaxreg.transforms import Affine, DisplacementField, Transform, compose
from tests import support

sitk = pytest.importorskip("SimpleITK")


def example(kind, ndim):
    affine = support.linear(ndim, stretch=(1.1, 0.9, 1.05))
    return affine if kind == "affine" else compose(support.random_field(ndim, 3 if kind == "bspline" else 1), affine)


def voxels(ndim):
    """Return the fixed image and some of its voxel centres, where a sampled field is exact."""
    like = support.image(ndim)
    return like, support.world(like.shape, like.affine).reshape(-1, ndim)[::67]


def through(transform, points):
    return flip_vectors([transform.TransformPoint(point) for point in flip_vectors(points).tolist()])


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    ("kind", "suffix"),
    [
        ("affine", ".tfm"),
        ("affine", ".mat"),
        ("bspline", ".tfm"),
        ("bspline", ".h5"),
        ("dense", ".h5"),
        ("bspline", ".nii.gz"),
    ],
)
def test_simpleitk_applies_our_files(tmp_path, kind, suffix, ndim):
    transform, (like, points), path = example(kind, ndim), voxels(ndim), tmp_path / f"a{suffix}"
    jaxreg.save_transform(transform, path, like=like)
    field = suffix == ".nii.gz"
    theirs = (
        sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
        if field
        else sitk.ReadTransform(path)
    )
    assert_close(through(theirs, points), transform(points))
    assert_close(jaxreg.load_transform(path)(points), transform(points))


def test_we_apply_simpleitks_files_inside_and_outside_their_domain(tmp_path):
    jaxreg.save_image(support.image(3), tmp_path / "like.nii")
    grid, rng = sitk.ReadImage(tmp_path / "like.nii"), np.random.default_rng(0)
    spline = sitk.BSplineTransformInitializer(grid, (3, 4, 5))
    spline.SetParameters(rng.normal(0, 3, spline.GetNumberOfParameters()).tolist())
    field = sitk.GetImageFromArray(rng.normal(size=(*grid.GetSize()[::-1], 3)))
    field.CopyInformation(grid)
    sitk.WriteImage(field, tmp_path / "field.nii")
    dense, points = sitk.DisplacementFieldTransform(field), support.points(3, 500, radius=65).astype(float)
    chain = sitk.CompositeTransform([sitk.Euler3DTransform((5, 6, 7), 0.1, 0.2, -0.3, (1, 2, 3)), spline])
    sitk.WriteTransform(chain, tmp_path / "chain.h5")
    assert_close(jaxreg.load_transform(tmp_path / "chain.h5")(points), through(chain, points))
    assert_close(jaxreg.load_transform(tmp_path / "field.nii")(points), through(dense, points))

    stored = nib.load(tmp_path / "field.nii")
    ras = nib.Nifti1Image(flip_vectors(stored.get_fdata()), None, stored.header)
    ras.header.set_intent(1006)
    nib.save(ras, tmp_path / "ras.nii")
    assert_close(jaxreg.load_transform(tmp_path / "ras.nii")(points), through(dense, points))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("kind", ["affine", "bspline", "dense"])
@pytest.mark.parametrize("suffix", [".npz", ".txt", ".toml"])
def test_round_trip(tmp_path, suffix, kind, ndim):
    transform, (like, points) = example(kind, ndim), voxels(ndim)
    jaxreg.save_transform(transform, tmp_path / f"a{suffix}", like=like)
    assert_close(jaxreg.load_transform(tmp_path / f"a{suffix}")(points), transform(points))


def test_version_1_files_keep_opening():
    transform = jaxreg.load_transform(Path(__file__).parent / "data" / "transform-v1.npz")
    expected = compose(example("bspline", 2), support.random_field(2, 1).replace(outside="zero").inverse())
    assert_close(transform(support.points(2)), expected(support.points(2)))


def test_npz_refuses_newer_versions_pickles_and_code(tmp_path):
    np.savez(tmp_path / "new.npz", format="jaxreg-transform", version=3)
    np.savez(tmp_path / "pickled.npz", format=np.array([{}], object))
    for name, message in {"new.npz": "version 3.*Upgrade", "pickled.npz": "allow_pickle"}.items():
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            jaxreg.load_transform(tmp_path / name)
    with pytest.raises(ValueError, match="is code"):
        jaxreg.save_transform(Transform(), tmp_path / "code.npz")


@pytest.mark.parametrize("name", ["a.fsl", "a.aff12.1D", "a.lta"])
def test_neuroimaging_affines(tmp_path, name):
    pytest.importorskip("nitransforms")
    transform, (fixed, moving) = example("affine", 3), support.pair(3, None)
    jaxreg.save_transform(transform, tmp_path / name, like=fixed, moving=moving)
    assert_close(
        jaxreg.load_transform(tmp_path / name, like=fixed, moving=moving)(support.points(3)),
        transform(support.points(3)),
    )


def test_an_lta_runs_from_the_moving_image_to_the_fixed(tmp_path):
    transform, moving = example("affine", 3), support.image(3, shape=(7, 8, 9))
    jaxreg.save_transform(transform, tmp_path / "a.lta", like=support.image(3), moving=moving)
    matrix, source = (tmp_path / "a.lta").read_text().partition("1 4 4")[2].partition("dst")[0].split("src")
    assert_close(np.array(matrix.split(), float).reshape(4, 4), np.linalg.inv(transform.matrix))
    assert "volume = 7 8 9" in source


def test_an_lta_may_name_files_with_spaces(tmp_path):
    transform, (fixed, moving) = example("affine", 3), support.pair(3, None)
    jaxreg.save_transform(transform, path := tmp_path / "a.lta", like=fixed, moving=moving)
    text, count = re.subn(r"filename.*", "filename = /My Scans/visit 2/t1.mgz", path.read_text())
    path.write_text(text)
    assert count == 2
    assert_close(jaxreg.load_transform(path).matrix, transform.matrix)


@pytest.mark.parametrize("suffix", [".tfm", ".mat"])
def test_itks_base_class_of_affines(tmp_path, suffix):
    kind, path = "MatrixOffsetTransformBase_double_3_3", tmp_path / f"a{suffix}"
    theirs = sitk.AffineTransform([1.1, 0.1, 0, -0.2, 0.9, 0, 0.1, 0, 1], (1, 2, 3), (5, 6, 7))
    if suffix == ".tfm":
        sitk.WriteTransform(theirs, path)
        path.write_text(path.read_text().replace("AffineTransform_double_3_3", kind))
    else:
        scipy.io.savemat(path, {kind: theirs.GetParameters(), "fixed": (5.0, 6, 7)}, format="4", oned_as="column")
    assert_close(jaxreg.load_transform(path)(support.points(3)), through(theirs, support.points(3)))


def test_files_of_one_transform_a_frame_are_refused_by_name(tmp_path):
    frame = "Transform: AffineTransform_float_3_3\nParameters: 1 0 0 0 1 0 0 0 1 1 2 3\nFixedParameters: 0 0 0\n"
    (tmp_path / "hmc.txt").write_text(f"#Insight Transform File V1.0\n#Transform 0\n{frame}#Transform 1\n{frame}")
    (tmp_path / "hmc.1D").write_text("1 0 0 0 0 1 0 0 0 0 1 0\n" * 2)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"2 separate transforms.*fMRIPrep"):
            jaxreg.load_transform(path)


def test_flirt_matrices_follow_fsls_definition_and_share_a_suffix_with_ants(tmp_path):
    transform, (fixed, moving) = example("affine", 3), support.pair(3, None)
    jaxreg.save_transform(transform, tmp_path / "a.mat", like=fixed, moving=moving, format="fsl")

    def to_fsl(image):
        flip = np.diag([-1.0, 1, 1, 1])
        flip[0, 3] = image.shape[0] - 1
        return np.diag([*image.spacing, 1]) @ flip @ np.linalg.inv(image.affine)

    assert_close(np.loadtxt(tmp_path / "a.mat"), to_fsl(fixed) @ np.linalg.inv(to_fsl(moving) @ transform.matrix))
    with pytest.warns(UserWarning, match='read as FLIRT.*format="ras"'):
        assert_close(jaxreg.load_transform(tmp_path / "a.mat", like=fixed, moving=moving).matrix, transform.matrix)
    with pytest.raises(ValueError, match="both images"):
        jaxreg.load_transform(tmp_path / "a.mat")


def parameter_file(path, kind, values, initial="NoInitialTransform", extra=""):
    path.write_text(
        f'// A comment\n(Transform "{kind}") // another\n(FixedImageDimension 3)\n(TransformParameters '
        f"{' '.join(map(str, values))})\n"
        f'(CenterOfRotationPoint 5 6 7)\n(InitialTransformParametersFileName "{initial}")\n{extra}'
    )
    return path


def test_elastix_linear_models_match_itks(tmp_path):
    euler, points = sitk.Euler3DTransform((5, 6, 7), 0.1, 0.2, -0.3, (1, 2, 3)), support.points(3).astype(float)
    similarity = sitk.Similarity3DTransform(1.2, (0.6, 0, 0.8), 0.4, (1, 2, 3), (5, 6, 7))
    first = parameter_file(tmp_path / "0.txt", "EulerTransform", euler.GetParameters())
    second = parameter_file(
        tmp_path / "1.txt", "SimilarityTransform", similarity.GetParameters(), r"C:\old\place\0.txt"
    )
    assert_close(jaxreg.load_transform(second)(points), through(similarity, through(euler, points)))
    euler.SetComputeZYX(True)
    parameter_file(first, "EulerTransform", euler.GetParameters(), extra='(ComputeZYX "true")')
    assert_close(jaxreg.load_transform(first)(points), through(euler, points))


@pytest.mark.parametrize("suffix", [".tfm", ".h5"])
def test_a_huge_itk_grid_is_refused_before_it_is_allocated(tmp_path, suffix):
    jaxreg.save_transform(example("bspline", 3), path := tmp_path / f"a{suffix}")
    if suffix == ".tfm":
        path.write_text(re.sub(r"(?s)(BSpline.*FixedParameters:)( \S+){3}", r"\1 9000 9000 9000", path.read_text()))
    else:
        with pytest.importorskip("h5py").File(path, "r+") as file:
            file["TransformGroup/2/TransformFixedParameters"][:3] = 9000
    with pytest.raises(ValueError, match=r"9000, 3\) is over the limit"):
        jaxreg.load_transform(path)


def test_an_elastix_chain_that_loops_is_refused(tmp_path):
    parameter_file(tmp_path / "a.txt", "TranslationTransform", [1, 2, 3], "b.txt")
    parameter_file(tmp_path / "b.txt", "TranslationTransform", [1, 2, 3], "./a.txt")
    with pytest.raises(ValueError, match=r"loops: a\.txt -> b\.txt -> a\.txt"):
        jaxreg.load_transform(tmp_path / "a.txt")


@given(
    st.dictionaries(
        st.from_regex(r"[A-Za-z]+", fullmatch=True), st.lists(st.text("ab/ ().-1\\", max_size=8), max_size=3)
    )
)
def test_parameter_parser_reads_what_was_written(entries):
    text = "\r\n".join(
        "(" + " ".join([key, *(f'"{value}"' for value in values)]) + ") // (x" for key, values in entries.items()
    )
    assert elastix.Parameters.parse(text) == entries


def transformix(path, points, folder):
    itk = pytest.importorskip("itk")
    save_points(points, folder / "points.txt")
    ndim, maps = points.shape[1], itk.ParameterObject.New()
    maps.ReadParameterFile(str(path))
    with contextlib.chdir(folder):
        image = itk.image_from_array(np.zeros((4,) * ndim, np.float32))
        itk.transformix_filter(image, maps, fixed_point_set_file_name="points.txt", output_directory=".")
    return load_points(folder / "outputpoints.txt").coordinates


@pytest.mark.parametrize(("kind", "ndim"), [("affine", 3), ("bspline", 3), ("dense", 3), ("bspline", 2)])
@pytest.mark.parametrize("suffix", [".txt", ".toml"])
def test_transformix_applies_our_files(tmp_path, suffix, kind, ndim):
    transform, (like, points) = example(kind, ndim), voxels(ndim)
    jaxreg.save_transform(transform, path := tmp_path / f"a{suffix}", like=like)
    assert_close(transformix(path, points, tmp_path), transform(points))


def dense_on_the_voxels(ndim):
    """Return a field on the fixed image's own grid and then an affine, and all the voxel centres."""
    like = support.image(ndim, shape=(6, 7, 5)[:ndim])
    field = DisplacementField(np.random.default_rng(0).normal(size=(*like.shape, ndim)).astype("f4"), like.affine)
    return compose(field, example("affine", ndim)), like, support.world(like.shape, like.affine).reshape(-1, ndim)


def test_a_chain_has_both_keys_and_every_voxel_is_inside_its_half_open_domain(tmp_path):
    transform, like, points = dense_on_the_voxels(3)
    jaxreg.save_transform(transform, tmp_path / "a.txt", like=like)
    for key in ("InitialTransformParameterFileName", "InitialTransformParametersFileName"):
        assert f'({key} "a.part0.txt")' in (tmp_path / "a.txt").read_text()
    field = jaxreg.load_transform(tmp_path / "a.part0.txt")
    indices = nib.affines.apply_affine(np.linalg.inv(field.affine), points)
    assert (indices > 0.1).all() and (indices < np.array(field.shape) - 1.1).all()


@pytest.mark.skipif(not shutil.which("transformix"), reason="needs elastix's programs")
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_transformix_program_moves_every_voxel_as_we_do(tmp_path, ndim):
    transform, like, points = dense_on_the_voxels(ndim)
    jaxreg.save_transform(transform, tmp_path / "a.txt", like=like)
    save_points(points, tmp_path / "points.txt")
    subprocess.run(["transformix", "-tp", "a.txt", "-def", "points.txt", "-out", "."], cwd=tmp_path, check=True)
    assert_close(load_points(tmp_path / "outputpoints.txt"), transform(points))


def test_elastixs_toml(tmp_path):
    euler, points = sitk.Euler3DTransform((5, 6, 7), 0.1, 0.2, -0.3, (1, 2, 3)), support.points(3).astype(float)
    euler.SetComputeZYX(True)
    parameter_file(tmp_path / "0.txt", "TranslationTransform", [4, 0, 0])
    (tmp_path / "1.toml").write_text(
        'Transform = "EulerTransform" # rigid\nFixedImageDimension = 3\nComputeZYX = true\n'
        "TransformParameters = [0.1, 0.2, -0.3,\n 1, 2, 3]\nCenterOfRotationPoint = [5, 6, 7]\n"
        'InitialTransformParameterFileName = "0.txt"\n'
    )
    assert_close(jaxreg.load_transform(tmp_path / "1.toml")(points), through(euler, points - [4, 0, 0]))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("size", [None, 300])
def test_each_field_of_an_exported_chain_covers_where_the_fixed_image_arrives(tmp_path, size, ndim):
    links = [support.random_field(ndim, degree, amplitude=8, seed=degree) for degree in (3, 1, 3)]
    transform = compose(links[0], support.linear(ndim, stretch=1.4), *links[1:])
    like = support.image(ndim, affine=support.oblique(support.SHAPES[ndim], size=size or 105))
    jaxreg.save_transform(transform, tmp_path / "a.h5", like=like if size else None)
    points = support.world(like.shape, like.affine)[(slice(None, None, -6),) * ndim].reshape(-1, ndim)
    assert_close(through(sitk.ReadTransform(tmp_path / "a.h5"), points), transform(points))


def test_we_apply_elastixs_files(tmp_path):
    itk = pytest.importorskip("itk")
    for name, image in zip("fm", support.pair(3, support.wave), strict=True):
        jaxreg.save_image(image, tmp_path / f"{name}.nii")
    maps, points = itk.ParameterObject.New(), voxels(3)[1]
    for model in ("rigid", "bspline"):
        maps.AddParameterMap(maps.GetDefaultParameterMap(model, 1))
    maps.SetParameter("MaximumNumberOfIterations", "20")
    images = [itk.imread(tmp_path / f"{name}.nii") for name in "fm"]
    itk.elastix_registration_method(*images, parameter_object=maps, output_directory=str(tmp_path))
    path = tmp_path / "TransformParameters.1.txt"
    assert_close(jaxreg.load_transform(path)(points), transformix(path, points, tmp_path))


def through_ants(paths, points):
    ants, pandas = pytest.importorskip("ants"), pytest.importorskip("pandas")
    table = pandas.DataFrame(flip_vectors(points), columns=list("xyz"))
    return flip_vectors(
        ants.apply_transforms_to_points(3, table, [str(path) for path in paths], [False] * len(paths)).to_numpy()
    )


@pytest.mark.parametrize(
    ("kind", "suffix"), [("affine", ".mat"), ("bspline", ".nii.gz"), ("dense", ".h5"), ("bspline", ".h5")]
)
def test_ants_applies_our_files(tmp_path, kind, suffix):
    transform, (like, points) = example(kind, 3), voxels(3)
    jaxreg.save_transform(transform, tmp_path / f"a{suffix}", like=like)
    assert_close(through_ants([tmp_path / f"a{suffix}"], points), transform(points))


def test_we_apply_ants_files(tmp_path):
    ants = pytest.importorskip("ants")
    for name, image in zip("fm", support.pair(3, support.wave), strict=True):
        jaxreg.save_image(image, tmp_path / f"{name}.nii")
    images = [ants.image_read(str(tmp_path / f"{name}.nii")) for name in "fm"]
    paths = ants.registration(*images, "SyN", outprefix=f"{tmp_path}/r")["fwdtransforms"]
    points = support.points(3).astype(float)
    assert_close(compose(*map(jaxreg.load_transform, paths))(points), through_ants(paths, points))


def test_real_files(data):
    folder = data / "formats" / "transforms"
    for name in ("itk/B1_fixed_B2_movingComposite.h5", "itk/t1_to_mni.tfm", "nitransforms/affine-antsComposite.h5"):
        theirs = sitk.ReadTransform(folder / name)
        points = support.points(theirs.GetDimension()).astype(float)
        assert_close(jaxreg.load_transform(folder / name)(points), through(theirs, points))
    stem = folder / "nitransforms/regressions/from-fsnative_to-scanner_mode-image"
    assert_close(*(jaxreg.load_transform(f"{stem}.{end}").matrix for end in ("lta", "tfm")))
    assert isinstance(jaxreg.load_transform(folder / "elastix/transformparameters.3DCT_lung.affine.txt"), Affine)
    with pytest.raises(ValueError, match="separate transforms"):
        jaxreg.load_transform(folder / "nitransforms/itktflist.tfm")


def test_threads_read_archives_while_the_collector_switches_between_them(tmp_path):
    jaxreg.save_transform(transform := support.linear(2), path := tmp_path / "t.npz")

    def read(depth):
        return read(depth - 1) if depth else jaxreg.load_transform(path).matrix

    thresholds = gc.get_threshold()
    gc.callbacks.append(switch := lambda *_: time.sleep(1e-6))
    gc.set_threshold(5, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(read, range(40)))
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(switch)
    np.testing.assert_array_equal(found, [transform.matrix] * 40)
