import re
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dmrinoise.errors import InputError
from dmrinoise.io.gradients import GradientTable, read_fsl, read_mrtrix
from tests.scans import make_scan, needs, save

SCAN = make_scan((2, 2, 2), directions=8)
BVALS, BVECS = np.r_[0, 5, 500, 500, 1000, 1000, 1000, 2000, 2000, 2000.0], SCAN.bvecs
VOLUMES = len(BVALS)


def spell(rows, separator=" ", form="%g", end="\n"):
    return "".join(separator.join(form % x for x in row) + end for row in np.atleast_2d(rows))


BVAL, BVEC = spell(BVALS), spell(BVECS, form="%.6f")


def read(folder, bval=BVAL, bvec=BVEC, volumes=VOLUMES):
    for name, content in (("t.bval", bval), ("t.bvec", bvec)):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_fsl(folder / "t.bval", folder / "t.bvec", volumes)


@st.composite
def spellings(draw):
    """A function from rows of numbers to a file's bytes."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    mark = one_of(".", ",")
    separator = one_of(" ", "   ", "\t", ";", "; ", " | ", ", ", *[","] * (mark == "."))
    form, quote = one_of("%.10g", "%.6f", "%.8e", "%+.7E", "%14.6f"), one_of("", "", '"')
    end = one_of("", " ", separator) + one_of("\n", "\r\n", "\r", "\n\n", "\r\r\n")
    top = one_of("", "\n", "# 3 x 10\n", "% b\n", "Subject 12\n", "sep=;\n", "x,y,z\n", "Größe\n")
    bottom = one_of("", "\n\n", "# end", "Exported 2024-01-02\n", ";;;\n", "\x1a")
    encoding = one_of(
        *["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
    )
    minus = one_of("-", "–" if encoding == "cp1252" else "−")
    columns = draw(st.booleans())

    def write(rows):
        body = spell(rows.T if columns else rows, separator, quote + form + quote, end)
        return (top + body.replace(".", mark).replace("-", minus) + bottom).encode(encoding)

    return write


@given(
    spellings(),
    st.lists(st.sampled_from([0, 5, 60, 997.5, 1000, 1005, 3000, 10000]), min_size=4, max_size=12),
    st.integers(0, 2**32),
)
def test_a_table_survives_any_spelling(tmp_path_factory, write, bvals, seed):
    bvals = np.array([bvals], float)
    bvecs = np.random.default_rng(seed).uniform(-1, 1, (3, bvals.size)).round(6) * (bvals > 0)
    table = read(tmp_path_factory.getbasetemp(), write(bvals), write(bvecs), bvals.size)
    np.testing.assert_array_equal(table.bvals, bvals[0])
    np.testing.assert_array_equal(table.bvecs, bvecs.T)


PIECES = [*"0159.,;-+eEd \t\n\r#'\"[]:x\0\xa0²٣", "nan", "inf", "1e999", "1,000", "0.5 ", "9" * 400]


@pytest.mark.filterwarnings("error")
@given(
    st.binary(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join),
    st.integers(0, len(BVEC)),
    st.sampled_from([0, 1, 5, 1000]),
    st.sampled_from(["bval", "bvec"]),
)
def test_a_damaged_table_reads_or_is_refused(tmp_path_factory, junk, start, cut, kind):
    good = {"bval": BVAL, "bvec": BVEC}[kind].encode()
    start, junk = start % len(good), junk if isinstance(junk, bytes) else junk.encode()
    folder = tmp_path_factory.getbasetemp()
    try:
        table = read(folder, **{kind: good[:start] + junk + good[start + cut :]})
        scheme = table.scheme(50, lambda _: None)
    except InputError as error:
        assert kind in str(error)
    else:
        assert len(scheme) == VOLUMES
        assert np.isfinite(scheme.bvecs).all()
        np.testing.assert_array_equal(read(folder, *table.as_fsl()).bvals, table.bvals)


@pytest.mark.parametrize(
    "text",
    [
        str(BVALS.tolist()),
        "bvals = [0 5 500 500 1000\n 1000 1000 2000 2000 2000];",
        "0 5 500 500 1.0D+03 1000 1000 2000 2000 2000  # b",
        "0\t5\t500\t500\t1,000\t1,000\t1,000\t2,000\t2,000\t2,000",
        '0,5,500,500,"1,000","1,000","1,000","2,000","2,000","2,000"',
        "0 5 500 500 1'000 1'000 1'000 2’000 2’000 2’000",
        "0;5;500;500;1\u202f000;1\u202f000;1\xa0000;2\xa0000;2\xa0000;2\xa0000",
        "0,0 5,0 500,0 500,0 1.000,0 1.000,0 1.000,0 2.000,0 2.000,0 2.000,0",
        "0.0 5.0 500.0 500.0 1,000.0 1,000.0 1,000.0 2,000.0 2,000.0 2,000.0",
        spell(BVALS, "\xa0"),
        "volume,b\n" + spell(np.c_[np.arange(VOLUMES), BVALS], ","),
    ],
)
def test_other_spellings_of_b_values(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text).bvals, BVALS)


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{axis}: {line}\n" for axis, line in zip("xyz", BVEC.splitlines(), strict=True)),
        "gz,gx,gy\n" + spell(BVECS[[2, 0, 1]].T, ",", "%.6f"),
        re.sub(r"-(\S+)", r"(\1)", BVEC),
        re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', spell(BVECS.T, ",")),
        f"{VOLUMES}\n" + spell(BVECS.T, form="%.6f"),
        spell(np.c_[np.arange(VOLUMES) + 1, BVECS.T], ",", "%.7g"),
    ],
)
def test_other_spellings_of_directions(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, bvec=text).bvecs, BVECS.T)


@pytest.mark.parametrize("word", ["nan", "NaN", "-nan", "-nan(ind)", "-1.#IND", "#N/A", "NA"])
def test_a_b0_without_a_direction_is_written_as_zero(tmp_path, word):
    table = read(tmp_path, bvec=BVEC.replace("0.000000", word, 1))
    assert table.scheme(50, pytest.fail).is_b0[0]
    np.testing.assert_array_equal(np.loadtxt(table.as_fsl()[1].splitlines()), BVECS)


def test_three_volumes_are_read_in_fsls_layout(tmp_path):
    table = read(tmp_path, "0 1000 1000", "0 1 0\n0 0 1\n0 0 0", 3)
    assert table.scheme(50, pytest.fail).bvecs.tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"bval": BVEC, "bvec": BVAL}, "t.bval: holds directions.*swapped"),
        ({"bvec": BVAL}, "t.bvec: holds b-values"),
        ({"bvec": spell(np.c_[BVECS.T, BVALS])}, "t.bvec: holds an MRtrix table.*--grad"),
        ({"bval": spell(BVALS[1:])}, "t.bval: has 9 b-values but the series has 10"),
        ({"bval": "0 5 500 500 997,5 1000 1000 2000 2000"}, "has 9 b-values"),
        ({"bvec": spell(BVECS[:, 1:])}, "t.bvec: has 9 directions but the series has 10"),
        ({"bvec": BVEC[:-40]}, "t.bvec: has 3 rows of 6 or 10 numbers"),
        ({"bval": BVAL.replace("2000", "2OOO", 1)}, "t.bval: line 1 holds '2OOO'"),
        ({"bval": BVAL.replace("500", "-500", 1)}, "t.bval: -500, for volume 2"),
        ({"bval": BVAL.replace("000", ".000")}, "'1.000' may set off thousands or decimals"),
        ({"bval": "\n"}, "t.bval: holds no numbers"),
        ({"bval": "0 " * 200_001}, "limit of 200,000 entries"),
        ({"bval": " " * 2**22 + BVAL}, "limit of 4 MB"),
        ({"bvec": "version https://git-lfs.github.com/spec/v1"}, "t.bvec: is a Git LFS"),
    ],
)
def test_mistakes_are_named(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **tables)


@pytest.mark.parametrize(("scale", "unit"), [(1e6, "s/m²"), (1e-3, "ms/µm²")])
def test_other_units_are_converted_with_a_warning(scale, unit):
    warnings = []
    scheme = GradientTable(BVALS * scale, BVECS.T).scheme(50, warnings.append)
    np.testing.assert_allclose(scheme.bvals, BVALS)
    assert unit in warnings[0]


def test_a_series_of_b0s_with_directions_is_not_taken_for_another_unit():
    assert GradientTable(np.full(8, 5.0), BVECS.T[2:]).scheme(50, pytest.fail).is_b0.all()


def test_directions_are_normalised_and_uneven_lengths_get_a_warning():
    clean = GradientTable(BVALS, BVECS.T).scheme(50, pytest.fail)
    np.testing.assert_allclose(
        GradientTable(BVALS, 9 * BVECS.T).scheme(50, pytest.fail).bvecs, clean.bvecs
    )
    warnings = []
    uneven = GradientTable(BVALS, (BVECS * np.linspace(0.5, 1, VOLUMES)).T)
    np.testing.assert_allclose(uneven.scheme(50, warnings.append).bvecs, clean.bvecs)
    assert "lengths" in warnings[0]


@needs("mrinfo")
@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("angles", [(0, 0, 0), (20, -10, 30), (95, 10, -80)])
def test_mrtrix_tables_agree_with_mrtrix(tmp_path, angles, flip):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * [flip, 2, 3]
    SCAN.write(tmp_path / "a.nii")
    save(tmp_path / "a.nii", SCAN.data, affine)
    export = "mrinfo a.nii -fslgrad a.bvec a.bval -export_grad_mrtrix a.b -quiet"
    subprocess.run(export.split(), cwd=tmp_path, check=True)
    table = read_mrtrix(tmp_path / "a.b", affine, VOLUMES)
    np.testing.assert_allclose(table.bvecs, SCAN.bvecs.T, atol=1e-5)
    np.testing.assert_allclose(table.bvals, SCAN.bvals, rtol=1e-5)


@pytest.mark.parametrize("extra", [1, 3])
def test_columns_after_an_mrtrix_tables_fourth_leave_it_as_it_is(tmp_path, extra):
    table, affine = np.c_[BVECS.T, BVALS], np.diag([-1.0, 1, 1, 1])
    (tmp_path / "t.b").write_text(spell(np.c_[table, np.full((VOLUMES, extra), 80)]))
    found = read_mrtrix(tmp_path / "t.b", affine, VOLUMES)
    np.testing.assert_array_equal(found.bvals, BVALS)
    np.testing.assert_allclose(found.bvecs, BVECS.T * [-1, 1, 1])

    b_matrix = (BVALS * BVECS[[0, 0, 0, 1, 1, 2]] * BVECS[[0, 1, 2, 1, 2, 2]]).T
    (tmp_path / "t.b").write_text(spell(b_matrix))
    with pytest.raises(InputError, match="rows of 6 numbers"):
        read_mrtrix(tmp_path / "t.b", affine, VOLUMES)
