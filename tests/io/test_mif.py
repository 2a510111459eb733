"""The .mif reader and writer: against the format's rules, against MRtrix3, and under damage."""

import gzip
import io
import itertools
import json
import struct
import subprocess
from contextlib import suppress

import nibabel as nib
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dmrinoise.compute.job import Job
from dmrinoise.errors import InputError
from dmrinoise.io import gradients, mif, mif_text, nifti
from dmrinoise.io.finder import TableFiles
from dmrinoise.io.header import header_on_grid
from dmrinoise.io.nifti import Image
from dmrinoise.io.sidecar import Sidecar
from tests.scans import needs, save

TYPES = {"Int8": "i1", "UInt16BE": ">u2", "int32le": "<i4", "UInt64LE": "<u8", "Float64BE": ">f8"}
TYPES |= {"Float16LE": "<f2", "float16be": ">f2"}
VALUES = np.arange(120.0).reshape(2, 3, 4, 5)


def by_the_rules(values, ranks=(0, 1, 2, 3), signs=(1, 1, 1, 1), kind="Int8", **changes):
    """A file made voxel by voxel, from the strides as the format's documentation defines them."""
    shape, stored = values.shape, np.zeros(values.size, TYPES[kind])
    strides = [np.prod([n for n, r in zip(shape, ranks) if r < rank], dtype=int) for rank in ranks]  # noqa: B905
    for index in np.ndindex(shape):
        steps = [i if s > 0 else n - 1 - i for i, n, s in zip(index, shape, signs, strict=True)]
        stored[np.dot(steps, strides)] = values[index]
    keys = {
        "dim": ",".join(map(str, shape)),
        "vox": ",".join("2" * len(shape)),
        "layout": ",".join(f"{'-+'[s > 0]}{r}" for r, s in zip(ranks, signs, strict=True)),
        "datatype": kind,
        "transform": "1,0,0,0,0,1,0,0,0,0,1,0",
        "file": ". 512",
    } | changes
    lines = "".join(f"{key}: {value}\n" for key, value in keys.items() if value is not None)
    return f"mrtrix image\n{lines}END\n".encode().ljust(512, b"\0") + stored.tobytes()


def in_space(image):
    """The values along right, anterior and superior, and their affine."""
    canonical = nib.as_closest_canonical(nib.Nifti1Image(image.read(), image.affine))
    return canonical.get_fdata(), canonical.affine


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    path = tmp_path_factory.mktemp("mif") / "a.mif"

    def open_(content):
        path.write_bytes(content)
        return Image.open(path)

    return open_


@given(st.data(), st.lists(st.integers(1, 3), min_size=3, max_size=5), st.sampled_from(list(TYPES)))
def test_any_layout_type_and_scaling_puts_each_value_in_its_place(opened, data, shape, kind):
    values = np.arange(np.prod(shape)).reshape(shape) % 127
    ranks = data.draw(st.permutations(range(len(shape))))
    signs = [data.draw(st.sampled_from([1, -1])) for _ in shape]
    content = by_the_rules(values, ranks, signs, kind, scaling="-1,0.5")
    found, affine = in_space(
        opened(gzip.compress(content) if data.draw(st.booleans()) else content)
    )
    np.testing.assert_array_equal(found, values.reshape(*shape[:3], -1, order="F") / 2 - 1)
    np.testing.assert_array_equal(affine, np.diag([2, 2, 2, 1]))


def test_an_image_larger_than_a_slab(opened, monkeypatch):
    monkeypatch.setattr(nifti, "_LARGEST_SLAB", 7)
    image = opened(by_the_rules(VALUES, (2, 1, 3, 0), (1, -1, 1, -1)))
    np.testing.assert_array_equal(in_space(image)[0], VALUES)


def test_dos_line_ends_comments_and_capitals(opened):
    content = by_the_rules(VALUES, dim=None, DIM="2,3,4,5 # voxels\n\n# note", Name="a: #1")
    image = opened(content[:512].replace(b"\n", b"\r\n")[:512] + content[512:])
    np.testing.assert_array_equal(image.read(), VALUES)
    assert image.mif_header.fields == {"Name": "a: #1"}


@pytest.mark.parametrize("layout", ["+0,+1,+2,+3", "+0,+1,+2,-3"])
@pytest.mark.parametrize(("kind", "order"), [("CFloat16LE", "<"), ("CFloat16BE", ">")])
def test_complex_values_of_half_precision_are_scaled_beyond_its_range(opened, kind, order, layout):
    header = by_the_rules(VALUES, datatype=kind, layout=layout, scaling="0,1000")[:512]
    numbers = (part for value in VALUES.ravel("F") for part in (3 * value, -4 * value))
    image = opened(header + struct.pack(f"{order}{2 * VALUES.size}e", *numbers))
    expected = VALUES[..., ::-1] if "-" in layout else VALUES
    np.testing.assert_allclose(image.read(), 5000 * expected, rtol=1e-6)
    np.testing.assert_array_equal(image.read(part=np.imag), -4000 * expected)


@pytest.mark.filterwarnings("error")
def test_a_signalling_nan_in_complex_values_is_read_quietly(opened):
    values = np.full(2 * VALUES.size, 0x7F800001, "<u4").tobytes()
    assert np.isnan(opened(by_the_rules(VALUES, datatype="CFloat32LE")[:512] + values).read()).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(({key: None}, f"no '{key}'") for key in ("dim", "vox", "layout", "datatype", "file")),
        ({"dim": "2,0,4,5"}, "not a list of lengths"),
        ({"dim": "2,3,4,5\ndim: 2,3,4"}, "several 'dim'"),
        ({"dim": "2,3,4,6"}, "is truncated"),
        ({"dim": "9999,9999,9999,5"}, "past the limit"),
        ({"dim": "1," * 7 + "1"}, "8 axes"),
        ({"vox": "2,nan,2,1"}, "not a voxel's size"),
        ({"layout": "+0,+1,+1,+2"}, "4 axes in an order"),
        ({"layout": "+0,+1,+2,+\xad3"}, r"\+\\xad3"),
        ({"datatype": "Float16\x1b[2J"}, r"Float16\\x1b"),
        ({"transform": "1,0,0,0"}, "not 12 numbers"),
        ({"transform": "1,0,0,0," * 2 + "1,0,0,0"}, "does not place"),
        ({"transform": "9e8,0,0,0,0,1,0,0,0,0,1,0"}, "does not place"),
        ({"transform": "1,0,0,18,1e-320,0,1,0,-16,1e-320,0,0"}, "does not place"),
        ({"scaling": "0,inf"}, "offset and a factor"),
        ({"file": ". 20"}, "past the header's end"),
        ({"file": "other.dat 0"}, "another file.*mrconvert"),
        ({"file": "../other.dat"}, "another folder.*mrconvert"),
        ({"file": "a\0.dat"}, "not a file's name"),
        ({"file": "a.dat\nfile: b.dat"}, "several 'file'"),
        ({"comments": "a\nno colon"}, "line 9, 'no colon'"),
        ({"comments": "x" * 2**24}, "limit of 16 MB"),
        ({"comments": "\n" * mif_text.MOST_LINES}, "200,000 lines"),
        ({"dw_scheme": "0,0,1,1000"}, "1 rows for 5 volumes"),
        ({"dw_scheme": "variable"}, "not rows of x, y, z and b"),
        ({"DmrinoiseSteps": '{"Steps":[{'}, "-clear_property"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_named_with_its_fault(opened, changes, message):
    with pytest.raises(InputError, match=f"a.mif: .*{message}"):
        image = opened(by_the_rules(VALUES, **changes))
        Sidecar().under_header(image.mif_header.fields, image.path)
        gradients.read_table(TableFiles(header=image.path), image)


SOUND = by_the_rules(
    VALUES, (2, 1, 3, 0), (1, -1, 1, 1), scaling="0,2", pe_scheme="0,1,0,0.05",
    dw_scheme="\ndw_scheme: ".join(["0,0,1,1000"] * 5), PhaseEncodingDirection="j-",
    DmrinoiseSteps='{"Steps":[{"Command":"gtv"}]}',
)  # fmt: skip
PIECES = [b",", b"\n", b"-", b"0", b"9" * 30, b"nan", b"e308", b"[", b"#", b"END\n", b"bit", b""]
EDITS = st.tuples(
    st.integers(0, 400), st.integers(0, 4), st.sampled_from(PIECES) | st.binary(max_size=3)
)


@pytest.mark.filterwarnings("error")
@given(st.lists(EDITS, max_size=3), st.none() | st.integers(0, len(SOUND)))
@example(
    edits=[(SOUND.index(b"dw_scheme"), 0, b"END\n")], length=None
)  # a header without its table
def test_a_damaged_file_is_read_or_refused_and_nothing_else(opened, edits, length):
    content = SOUND
    for place, removed, piece in edits:
        content = content[:place] + piece + content[place + removed :]
    with suppress(InputError):
        image = opened((content + bytes(12))[:length])
        data = image.read()
        assert data.shape == (*image.grid, image.volumes)
        fields = Sidecar().under_header(image.mif_header.fields, image.path).nested
        assert mif.output_header(image.header, data, fields, None).startswith(mif_text.MAGIC)
        gradients.read_table(TableFiles(header=image.path), image)


def written(values, affine, fields):
    header = mif.output_header(header_on_grid(affine), values, fields, None)
    nifti.write_voxels(file := io.BytesIO(), header, values, Job(), compress=False)
    return file.getvalue()


@given(
    st.dictionaries(
        st.text() | st.sampled_from(["dim", "File ", "END"]), st.text() | st.lists(st.text())
    )
)
def test_no_field_can_change_the_image(opened, fields):
    fields["comments"] = "a\nEND\nscaling: 0,2\rdim: 1"
    np.testing.assert_array_equal(opened(written(VALUES, np.eye(4), fields)).read(), VALUES)


def test_fields_come_back_along_the_same_axes(opened):
    fields = {
        "PhaseEncodingDirection": "i-", "SliceEncodingDirection": "k", "SliceTiming": [0, 0.5],
        "pe_scheme": [[0, -1, 0, 0.05]] * 5, "ImageType": ["M", "ND"], "On": True, "ID": "007",
        "GeneratedBy": {"Name": "é #1"},
    }  # fmt: skip
    for order, sign in itertools.product(itertools.permutations(range(3)), (1, -1)):
        affine = np.diag([sign, 2, -3, 1])[:, [*order, 3]]
        image = opened(written(VALUES, affine, fields))
        assert image.mif_header.fields == fields
        np.testing.assert_array_equal(image.affine, affine)
        np.testing.assert_array_equal(image.read(), VALUES)


AWKWARD = {
    "Version": "5.10", "Serial": "167024", "Dose": "3,5", "Protocol": "DTI #2", "Layout": "axial",
    "Room": "#4", "Flag": "true", "Note": "two\nlines ", "One": ["a"], "Unknown": None, "a: b": 1.0,
    "Empty": "", "StationName": 7,
}  # fmt: skip
TEXT = st.text() | st.text("0123456789.,-e #[]\n")
LEAVES = st.none() | st.booleans() | st.integers() | st.floats(-1e300, 1e300) | TEXT
NAMES = TEXT | st.sampled_from(["Layout", "file", "END", "StationName", "DmrinoiseExact"])
JSON = st.recursive(
    LEAVES, lambda item: st.lists(item) | st.dictionaries(NAMES, item), max_leaves=4
)


def as_json(fields):
    return json.dumps(fields, sort_keys=True)


# The two tables are left out on purpose unless they fit the image.
@given(
    st.dictionaries(NAMES.filter(lambda n: n not in ("dw_scheme", "pe_scheme")), JSON, max_size=4)
)
@example(AWKWARD)
def test_any_field_comes_back_as_it_was(opened, fields):
    assert as_json(opened(written(VALUES, np.eye(4), fields)).mif_header.fields) == as_json(fields)


def test_plain_fields_are_written_once_and_others_serial_numbers_stay_text(opened):
    fields = {"EchoTime": 0.08, "SliceTiming": [0, 0.5], "ImageType": ["M", "ND"], "Site": "a b"}
    assert b"DmrinoiseExact" not in written(VALUES, np.eye(4), fields)
    image = opened(by_the_rules(VALUES, SoftwareVersions="5.10", EchoTime="0.10"))
    assert image.mif_header.fields == {"SoftwareVersions": "5.10", "EchoTime": 0.1}


@pytest.mark.parametrize(
    ("version", "slices", "direction"),
    [("3.0.3", 3, None), ("3.0.8", 3, "i-"), ("3.0.3", 7, None), ("3.0.8", 7, None)],
)
def test_slice_timing_that_fits_both_third_axes_or_neither(opened, version, slices, direction):
    keys = {"mrtrix_version": version, "SliceTiming": ",".join("0" * slices)}
    image = opened(by_the_rules(np.zeros((3, 2, 3, 2)), (2, 1, 0, 3), (1, 1, -1, 1), **keys))
    assert image.mif_header.fields.get("SliceEncodingDirection") == direction


@pytest.mark.parametrize("ending", ["", "\n", "\nEND\n"])
def test_a_mih_needs_no_end_and_its_voxels_may_start_like_gzip(tmp_path, ending):
    values = VALUES.copy()
    values[0, 0, 0, 0], values[1, 0, 0, 0], values[0, 1, 0, 0] = 0x1F, 0x8B - 256, 8
    content = by_the_rules(values, file="voxels.raw 0")
    (tmp_path / "a.mih").write_bytes(content[: content.index(b"\nEND")] + ending.encode())
    (tmp_path / "voxels.raw").write_bytes(content[512:])
    np.testing.assert_array_equal(Image.open(tmp_path / "a.mih").read(), values)
    (tmp_path / "voxels.raw").write_bytes(content[512:-1])
    with pytest.raises(InputError, match=r"voxels\.raw: is truncated"):
        Image.open(tmp_path / "a.mih").read()


def test_a_mif_that_ends_within_its_header_is_truncated(opened):
    for length in range(len(mif_text.MAGIC), SOUND.index(b"END") + 4):
        with pytest.raises(InputError, match="is truncated"):
            opened(SOUND[:length])


def mrconvert(*arguments):
    subprocess.run(["mrconvert", "-quiet", "-force", *map(str, arguments)], check=True)


@needs("mrconvert")
@pytest.mark.parametrize(
    "options",
    [
        "a.mif -strides 3,-2,4,1 -datatype int16be",
        "a.mif.gz -strides -2,3,-1,-4 -datatype uint8 -scaling -10,0.5",
        "a.mif -strides 2,1,-3,4 -datatype cfloat64be -scaling 3,2",
        "a.mif -strides 4,3,2,1 -datatype bit",
        "a.mif.gz -datatype bit",
        "a.mih -strides 3,-2,4,1 -datatype int16be",
    ],
)
def test_mrtrix_and_we_read_each_other(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    affine = nib.affines.from_matvec(
        nib.eulerangles.euler2mat(1.3, 0.2, 2.9) * [2, 1.5, 3], [5, -70, 9]
    )
    values = np.random.default_rng(0).integers(0, 2 if "bit" in options else 100, (3, 5, 7, 3))
    values = (
        (values + 1j * values[::-1]).astype("c8") if "cfloat" in options else values.astype("f4")
    )
    original = Image.open(save(tmp_path / "in.nii", values, affine))
    mrconvert("in.nii", *options.split())
    image = Image.open(tmp_path / options.split()[0])
    turned = image.along_axes_of(original)
    np.testing.assert_array_equal(turned.read(part=np.real), values.real)
    if image.is_complex:
        np.testing.assert_array_equal(turned.read(part=np.imag), values.imag)
    np.testing.assert_allclose(turned.affine, affine, atol=1e-4)

    (tmp_path / "ours.mif").write_bytes(written(values, affine, {}))
    mrconvert("ours.mif", "back.nii")
    np.testing.assert_array_equal(nib.load("back.nii").dataobj, values)
    np.testing.assert_allclose(nib.load("back.nii").affine, affine, atol=1e-4)


@needs("mrconvert")
def test_without_a_transform_the_image_lies_where_mrtrix_puts_it(opened, tmp_path):
    image = opened(by_the_rules(VALUES, transform=None))
    mrconvert(image.path, tmp_path / "a.nii")
    np.testing.assert_allclose(image.affine, nib.load(tmp_path / "a.nii").affine)


@needs("mrconvert")
def test_fields_outlast_mrtrix_unless_it_changes_them(opened, tmp_path):
    changes = "-set_property Serial new -clear_property Dose"
    mrconvert(
        opened(written(VALUES, np.eye(4), AWKWARD)).path, tmp_path / "a.mif", *changes.split()
    )
    fields = Image.open(tmp_path / "a.mif").mif_header.fields
    del fields["command_history"], fields["mrtrix_version"]
    expected = {name: value for name, value in AWKWARD.items() if name != "Dose"}
    assert as_json(fields) == as_json(expected | {"Serial": "new"})
