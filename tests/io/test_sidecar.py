import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmrinoise.errors import InputError
from dmrinoise.io.sidecar import Sidecar, to_json


def read(folder, content):
    (folder / "s.json").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Sidecar.read([folder / "s.json"])


def after(*commands):
    return Sidecar({"DmrinoiseSteps": [{"Command": command} for command in commands]})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding_and_what_converters_leave(tmp_path, encoding):
    text = '{"Site": "Zürich\tWest",\r\n"Dwell": NaN}'
    assert read(tmp_path, text.encode(encoding)).fields == {"Site": "Zürich\tWest", "Dwell": None}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1,\n"b" 2}', "line 2"),
        ("", "it is empty"),
        ("[1]", "not a JSON object"),
        ("[" * 100_000, "nested too deeply"),
        ('{"DmrinoiseSteps": {}}', "not a list of steps"),
        ('{"DmrinoiseSteps": [{"Command": 1}]}', "not a list of steps"),
    ],
    ids=lambda text: text[:20],
)
def test_a_broken_sidecar_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"s.json: .*{message}.*move it away"):
        read(tmp_path, text)


def test_which_steps_have_removed_the_floor():
    assert after("estimate-noise").filters == []
    assert after("simulate", "transform", "gtv").filters == ["transform", "gtv"]
    assert after("xqnlm", "simulate").filters == []


@pytest.mark.parametrize(
    ("sidecar", "sign"),
    [
        (after("lowrank"), "already denoised with lowrank"),
        (Sidecar({"AcquisitionMatrixPE": 128, "ReconMatrixPE": 256}), None),
        (Sidecar({"Interpolation2D": 1}), None),
        (Sidecar({"ImageType": ["DERIVED", "PRIMARY"]}), "DERIVED"),
        (Sidecar({"command_history": ["mrdegibbs a.mif b.mif"]}), "mrdegibbs"),
        (Sidecar({"command_history": "mrcat a b\n'/my bin/dwidenoise' b c"}), "dwidenoise"),
        (Sidecar({"command_history": ["/fsl/bin/eddy_cuda10.2 --imain=a"]}), "eddy"),
        (Sidecar({"GeneratedBy": [{"Name": "QSIPrep"}]}), "QSIPrep"),
        (Sidecar({"command_history": ["/eddy/mrconvert freddy/a.mif for_topup.nii"]}), None),
        (Sidecar({"GeneratedBy": [{"Name": "Teddy", "Description": "before eddy"}]}), None),
        (after("transform"), None),
        (Sidecar({"AcquisitionMatrixPE": 110, "ReconMatrixPE": 112, "ImageType": ["M"]}), None),
    ],
)
def test_signs_of_earlier_processing(sidecar, sign):
    assert [sign in warning for warning in sidecar.signs_of_processing()] == [True] * bool(sign)


KNOWN = "DmrinoiseSteps Command Noise Coils ImageType AcquisitionMatrixPE ReconMatrixPE Units"
KEYS = st.sampled_from(
    [*KNOWN.split(), "Interpolation2D", "GeneratedBy", "command_history", "\ud800"]
)
LEAVES = st.none() | st.booleans() | st.floats() | st.integers() | st.just(10**400) | st.text()
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=6
)
STEPS = st.lists(st.fixed_dictionaries({"Command": st.text(), "Noise": VALUES}), max_size=2)


@given(st.dictionaries(KEYS, VALUES | STEPS, max_size=4), st.binary(max_size=3), st.integers(0, 99))
def test_any_sidecar_is_refused_or_carried_over_as_strict_json(tmp_path_factory, fields, junk, at):
    content = json.dumps(fields).encode()
    try:
        sidecar = read(tmp_path_factory.getbasetemp(), content[:at] + junk + content[at:])
    except InputError as error:
        assert "s.json" in str(error)
        return
    assert sidecar.is_phase in (True, False)
    assert all("sidecar says" in sign for sign in sidecar.signs_of_processing())
    assert isinstance(sidecar.noise_figure("Coils"), float | None)
    assert (
        json.loads(to_json(sidecar.fields).encode(), parse_constant=pytest.fail) == sidecar.fields
    )
