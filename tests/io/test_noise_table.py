import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmrinoise.errors import InputError
from dmrinoise.io.noise_table import PooledFloor, add_floors, read_floors
from dmrinoise.io.outputs import Outputs

A, B, C = "p-0123abcd", "p-12e45678", "p-ffffffff"
PLAIN = f"protocol\tcoils\tdescription\n{A}\t3.5\t2×2 mm\n{B}\t0\tb, c\n"
SAVED = {
    "as written": PLAIN.encode(),
    "Excel's Unicode text": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": PLAIN.encode("cp1252"),
    "old Mac": PLAIN.replace("\n", "\r").encode("utf-8-sig"),
    "German": PLAIN.replace("\t", ";").replace("3.5", "3,50").encode(),
    "quoted": f'"Coils","Protocol"\n"3,5","{A}"\n0.00E+00,{B.upper()}\n,\n'.encode(),
    "typed": f"My study\n\nprotocol  coils\n{A}   3.5  # measured\n# {C} 9\n {B} 0".encode(),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("noise") / "noise.tsv"


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_table_is_obeyed_and_keeps_its_text_when_it_grows(path, form):
    path.write_bytes(SAVED[form])
    assert read_floors(path) == {A: 3.5, B: 0}
    new = [PooledFloor(name, 1.25, '=x; "y", z', "01") for name in (A, C)]
    add_floors(path, new, Outputs(force=True))
    assert read_floors(path) == {A: 3.5, B: 0, C: 1.25}
    assert ("# measured" in path.read_text(encoding="utf-8")) == (form == "typed")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "columns protocol and coils"),
        ("PK\3\4 a workbook", "columns protocol and coils"),
        *((PLAIN.replace("3.5", x), "line 2: coils") for x in ("", "nan", "-1", "0.2", "3-May")),
        (PLAIN.replace("3.5", "1_0"), "line 2: coils"),
        (PLAIN.replace("3.5", "1070"), "0.5 to 128"),
        (PLAIN.replace(B, "mine"), "line 3: 'mine' is not a protocol"),
        (PLAIN.replace(B, A), "second coil count"),
        (PLAIN.replace("description", "coils"), "two columns named coils"),
        (f"protocol,coils\n{A},3,5\n", "line 2 has more cells"),
        (PLAIN.replace("2×2", '"2×2'), "quotation mark"),
    ],
)
def test_a_broken_table_is_refused_in_words(path, text, message):
    path.write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"noise.tsv: .*{message}"):
        read_floors(path)


@given(st.integers(50, 12800), st.text(), st.text())
def test_what_is_written_is_read_back_whatever_the_users_text(path, hundredths, first, second):
    path.unlink(missing_ok=True)
    for name in (A, B):
        add_floors(path, [PooledFloor(name, hundredths / 100, first, second)], Outputs(force=True))
    assert read_floors(path) == {A: hundredths / 100, B: hundredths / 100}


@given(st.integers(0, len(PLAIN)), st.integers(0, 5), st.binary(max_size=6))
def test_damage_gives_counts_in_range_or_an_error(path, start, length, noise):
    path.write_bytes(PLAIN.encode()[:start] + noise + PLAIN.encode()[start + length :])
    try:
        assert all(n == 0 or 0.5 <= n <= 128 for n in read_floors(path).values())
    except InputError as error:
        assert str(error).startswith(str(path))
