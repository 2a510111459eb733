import gzip
import io
import subprocess
import sys
import tracemalloc
import zlib

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmrinoise.compute.job import Job
from dmrinoise.errors import InputError
from dmrinoise.io import compression
from dmrinoise.io.header import header_on_grid
from dmrinoise.io.nifti import Image, write_image
from dmrinoise.io.sidecar import Sidecar
from tests.scans import AFFINE, needs, save

DATA = np.random.default_rng(0).integers(0, 120, (7, 5, 3, 19)).astype(np.float32)
OBLIQUE = np.array([[0, -1.6, 1.8, 9], [2, 0, 0, -7], [0, 1.2, 2.4, 3], [0, 0, 0, 1]])


def written(data, like, threads=1, compress=True, **options):
    file = io.BytesIO()
    with Job(threads) as job:
        write_image(file, data, like, job, compress=compress, **options)
    return file.getvalue()


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "kind", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16"]
)
def test_every_datatype_and_byte_order(tmp_path, kind, order):
    header = nib.Nifti1Header(endianness=order)
    header.set_data_dtype(kind)
    signed = DATA - 50 * (kind[0] != "u")
    nib.save(nib.Nifti1Image(signed.astype(kind), AFFINE, header), tmp_path / "a.nii")
    data = Image.open(tmp_path / "a.nii").read()
    assert data.dtype == np.float32
    assert data.flags.c_contiguous
    np.testing.assert_array_equal(data, signed)


@pytest.mark.parametrize(
    ("kind", "name", "given_as"),
    [
        (nib.Nifti1Image, "a.nii.gz", "a.nii.gz"),
        (nib.Nifti1Image, "a.nii.bz2", "a.nii.bz2"),
        (nib.Nifti1Image, "A.NII", "A.NII"),
        (nib.Nifti2Image, "a.nii.gz", "a.nii.gz"),
        (nib.Nifti1Pair, "a.img", "a.hdr"),
        (nib.Nifti1Pair, "a.img.gz", "a.img.gz"),
        (nib.Nifti2Pair, "a.img", "a.img"),
    ],
)
def test_every_container_reads_and_writes_back(tmp_path, kind, name, given_as):
    image = kind(DATA, OBLIQUE)
    image.header.extensions.append(nib.nifti1.Nifti1Extension(6, b"moves the data offset"))
    image.to_filename(tmp_path / name)
    ours = Image.open(tmp_path / given_as)
    (tmp_path / "out.nii.gz").write_bytes(written(ours.read(), ours.header))
    result = nib.load(tmp_path / "out.nii.gz")
    np.testing.assert_array_equal(result.get_fdata(), DATA)
    np.testing.assert_allclose(result.affine, OBLIQUE, atol=1e-6)


@pytest.mark.parametrize(("real", "claimed"), [("a.nii", "b.nii.gz"), ("a.nii.gz", "b.nii")])
def test_compression_is_told_by_content(tmp_path, real, claimed):
    save(tmp_path / real, DATA).rename(tmp_path / claimed)
    np.testing.assert_array_equal(Image.open(tmp_path / claimed).read(), DATA)


def test_gzip_in_several_members(tmp_path):
    content = save(tmp_path / "a.nii", DATA).read_bytes()
    (tmp_path / "b.nii.gz").write_bytes(gzip.compress(content[:900]) + gzip.compress(content[900:]))
    np.testing.assert_array_equal(Image.open(tmp_path / "b.nii.gz").read(), DATA)


@pytest.mark.parametrize("scaling", [(704.17, 0), (0.013, -3.3), (-2, 1), (0, 9), (np.nan, np.nan)])
def test_scale_factors_agree_with_nibabel(tmp_path, scaling):
    content = bytearray(save(tmp_path / "a.nii", DATA.astype(np.int16)).read_bytes())
    content[112:120] = np.array(scaling, "<f4").tobytes()
    (tmp_path / "a.nii").write_bytes(content)
    expected = nib.load(tmp_path / "a.nii").get_fdata().astype(np.float32)
    np.testing.assert_array_equal(Image.open(tmp_path / "a.nii").read(), expected)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("codes", [(1, 0), (0, 2), (1, 4), (0, 0)])
def test_output_keeps_the_geometry_and_drops_the_scaling(tmp_path, codes, order):
    image = nib.Nifti1Image(DATA.astype(np.int16), None, nib.Nifti1Header(endianness=order))
    image.set_qform(OBLIQUE, codes[0])
    image.set_sform(AFFINE, codes[1])
    image.header.set_xyzt_units("micron", "msec")
    image.header.set_dim_info(1, 0, 2)
    image.header["pixdim"][4], image.header["cal_max"] = 3200, 99
    image.header.set_slope_inter(2, 5)
    nib.save(image, tmp_path / "a.nii")
    before, ours = nib.load(tmp_path / "a.nii"), Image.open(tmp_path / "a.nii")
    np.testing.assert_array_equal(ours.affine, before.affine)

    after = nib.Nifti1Image.from_bytes(written(ours.read(), ours.header, compress=False))
    for name in set(before.header) - {"datatype", "bitpix", "cal_max"}:
        np.testing.assert_array_equal(after.header[name], before.header[name], name)
    assert after.get_data_dtype() == np.float32
    np.testing.assert_array_equal(after.get_fdata(), before.get_fdata())


def with_field(content, offset, *values):
    return (
        content[:offset] + np.array(values, "<f4").tobytes() + content[offset + 4 * len(values) :]
    )


def with_qform_alone():
    image = nib.Nifti1Image(DATA.astype(np.int16), None)
    image.set_qform(np.diag([-2.0, 2, 2, 1]), 1)
    return image.to_bytes()


QFORM = with_qform_alone()
ODD_HEADERS = {
    "pixdim[0] of -0.5": with_field(QFORM, 76, -0.5),
    "scl_inter of NaN": with_field(QFORM, 112, 1, np.nan),
    "vox_offset of 348": with_field(QFORM, 108, 348)[:348] + QFORM[352:],
    "a rounded quaternion": with_field(QFORM, 260, 1.0001),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "content",
    [*ODD_HEADERS.values(), with_field(QFORM, 108, 348)],
    ids=[*ODD_HEADERS, "vox_offset of 348 for data at 352"],
)
def test_odd_header_fields_change_neither_the_values_nor_the_grid(tmp_path, content, pack):
    (tmp_path / "a.nii").write_bytes(pack(content))
    image = Image.open(tmp_path / "a.nii")
    result = nib.Nifti1Image.from_bytes(written(image.read(), image.header, compress=False))
    np.testing.assert_array_equal(result.get_fdata(), DATA)
    np.testing.assert_allclose(result.affine, np.diag([-2, 2, 2, 1]), atol=1e-6)


@needs("mrconvert")
@pytest.mark.parametrize("name", list(ODD_HEADERS)[:3])
def test_odd_header_fields_read_as_in_mrtrix(tmp_path, name):
    (tmp_path / "a.nii").write_bytes(ODD_HEADERS[name])
    subprocess.run(["mrconvert", "-quiet", "a.nii", "b.nii"], cwd=tmp_path, check=True)
    ours, theirs = Image.open(tmp_path / "a.nii"), nib.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(ours.read(), theirs.get_fdata())
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-6)


def test_a_vector_image_stays_one_but_its_maps_do_not():
    image = nib.Nifti1Image(DATA[..., None, :], AFFINE)
    image.header.set_intent("vector")
    for data, intent in ((DATA[..., None, :], "vector"), (DATA[..., 0], "none")):
        result = nib.Nifti1Image.from_bytes(written(data, image.header, compress=False))
        assert result.header.get_intent()[0] == intent


@pytest.mark.parametrize(
    ("in_header", "in_sidecar", "axis"),
    [(None, None, None), (0, None, 0), (None, "j-", 1), (2, "i", 0), (1, ["?"], 1)],
)
def test_the_slice_axis_that_the_metadata_name(tmp_path, in_header, in_sidecar, axis):
    image = nib.Nifti1Image(DATA, AFFINE)
    image.header.set_dim_info(slice=in_header)
    nib.save(image, tmp_path / "a.nii")
    sidecar = Sidecar({"SliceEncodingDirection": in_sidecar})
    assert Image.open(tmp_path / "a.nii").slice_axis(sidecar) == axis


@pytest.mark.parametrize("shape", [(4, 3, 2), (4, 3, 1, 40), (4, 3, 2, 1, 6), (4, 3, 2, 2, 3)])
def test_any_number_of_axes(shape):
    data = np.random.default_rng(1).normal(size=shape).astype(np.float32)
    content = written(
        data, header_on_grid(AFFINE), compress=False, intent=("symmetric matrix", [3])
    )
    image = nib.Nifti1Image.from_bytes(content)
    np.testing.assert_array_equal(image.get_fdata(), data)
    assert image.header.get_intent()[0] == "symmetric matrix"


def test_gzip_bytes_do_not_depend_on_threads_and_zlib_can_stand_in(tmp_path, monkeypatch):
    data = np.random.default_rng(2).normal(size=(48, 48, 40, 20)).round(1).astype(np.float32)
    header = header_on_grid(AFFINE)
    assert written(data, header, 1) == written(data, header, 3)
    plain = written(data, header, compress=False)
    assert gzip.decompress(written(data, header)) == plain

    monkeypatch.setattr(compression, "_zlib", zlib)
    monkeypatch.setattr(compression, "_gzip", gzip)
    (tmp_path / "a.nii.gz").write_bytes(written(data, header))
    with Job(3) as job:
        np.testing.assert_array_equal(Image.open(tmp_path / "a.nii.gz").read(job), data)


def test_no_second_copy_is_held(tmp_path):
    path = save(tmp_path / "a.nii", np.ones((40, 40, 20, 256), np.int16))
    tracemalloc.start()
    image = Image.open(path)
    data = image.read()
    with (tmp_path / "b.nii.gz").open("wb") as file:
        write_image(file, data, image.header, Job(), compress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.nbytes < peak < 1.25 * data.nbytes


def header_claiming(shape, kind=nib.Nifti1Header):
    header = kind()
    header.set_data_shape(shape)
    return header.binaryblock + bytes(1000)


GOOD = nib.Nifti1Image(DATA, AFFINE).to_bytes()
PACKED = gzip.compress(GOOD)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (GOOD[:200], "truncated"),
        (GOOD[:-1], "truncated"),
        (PACKED[:40], "truncated"),
        (PACKED[:-900], "truncated"),
        (PACKED[:-3], "truncated"),
        (gzip.compress(GOOD[:-1]), "truncated"),
        (PACKED[:-8] + bytes(4) + PACKED[-4:], "corrupt"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        (b"/annex/objects/MD5E-s9--0.nii.gz\n", "datalad get"),
        (b"../../.git/annex/objects/Xx/Yy/MD5E-s9--0.nii.gz", "datalad get"),
        (b"mrtrix image\ndim: 1,1,1\n", "truncated"),
        (bytes(128) + b"DICM" + bytes(500), "dcm2niix"),
        (nib.AnalyzeHeader().binaryblock, "Analyze"),
        (b"<html>Not found</html>", "not a NIfTI"),
        (GOOD[:70] + b"\x80\x00" + GOOD[72:], "RGB"),
        (header_claiming((30000, 30000, 30000, 21)), "limit"),
        (header_claiming((2, 2, 2, 20001)), "limit"),
        (header_claiming((40000, 1, 1, 2), nib.Nifti2Header), "along an axis"),
        (header_claiming((2**40,) * 4, nib.Nifti2Header), "limit"),
        (gzip.compress(header_claiming((500, 500, 500, 100))), "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_image_is_named_with_its_cause(tmp_path, content, cause):
    (tmp_path / "bad.nii").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.nii: .*{cause}"):
        Image.open(tmp_path / "bad.nii").read()


def test_what_is_not_a_file_is_named(tmp_path):
    (tmp_path / "annexed.nii").symlink_to(".git/annex/objects/Xx/key")
    (tmp_path / "dangling.nii").symlink_to("moved.nii")
    (tmp_path / "folder.nii").mkdir()
    nib.Nifti1Pair(DATA, AFFINE).to_filename(tmp_path / "lone.img")
    (tmp_path / "lone.img").unlink()
    for name, message in {
        "annexed.nii": "git-annex",
        "dangling.nii": "link to moved.nii",
        "folder.nii": "is a folder",
        "absent.nii": "no such file",
        "lone.hdr": "lone.img: no such file",
    }.items():
        with pytest.raises(InputError, match=message):
            Image.open(tmp_path / name)


@pytest.mark.filterwarnings("error")
@given(st.dictionaries(st.integers(0, 351), st.sampled_from([0, 1, 7, 127, 128, 255]), max_size=8))
def test_a_damaged_header_reads_or_is_refused(tmp_path_factory, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.nii"
    path.write_bytes(bytes(damage.get(at, byte) for at, byte in enumerate(GOOD)))
    try:
        image = Image.open(path)
        data = image.read()
    except InputError as error:
        assert "damaged.nii" in str(error)
    else:
        assert data.shape == (*image.grid, image.volumes)
        assert len(written(data, image.header, compress=False)) == 352 + data.nbytes


def test_it_imports_without_isal():
    code = "import sys; sys.modules['isal'] = None; import dmrinoise.io.compression as c; "
    shown = subprocess.check_output([sys.executable, "-c", code + "print(c._zlib.__name__)"])
    assert shown.strip() == b"zlib"
