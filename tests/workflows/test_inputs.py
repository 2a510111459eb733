"""Each ordinary form of a scan gives the clean file's result; each mistake, a clear message."""

import os
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.scans import contents, last_step, load, make_scan, save

SCAN = make_scan()
B0 = SCAN.bvals == 0
A_FEW_RUNS = settings(max_examples=4, phases=[Phase.generate])  # shrinking would take minutes


@pytest.fixture(scope="module")
def denoise(cli, tmp_path_factory):
    def run(scan, *options, command="xqnlm", name="dwi.nii"):
        image = scan.write(tmp_path_factory.mktemp("scan") / name)
        done = cli(command, image, image.with_name("out.nii"), *options)
        assert done.returncode == 0, done.stderr
        return load(image.with_name("out.nii")), done.stderr

    return run


@pytest.fixture(scope="module")
def clean(denoise):
    @cache
    def result_of(command="xqnlm"):
        result = denoise(SCAN, command=command)[0]
        # A filter that did nothing would pass every comparison with this.
        assert np.std(result - SCAN.truth) < 0.9 * np.std(SCAN.data - SCAN.truth)
        return result

    return result_of


def assert_same(result, expected):
    """To a hundredth of σ, since the order of a sum may differ."""
    np.testing.assert_allclose(result, expected, atol=0.2, rtol=0)


def assert_same_but_for_rounding(result, expected):
    """To a thousandth of σ on average, and a hundredth in all but 1% of the samples.

    Rounding decides between two matches that are equally good, and gtv's steep weights enlarge it.
    """
    apart = np.abs(result - expected)
    assert apart.mean() < 0.02 and np.quantile(apart, 0.99) < 0.2 and apart.max() < 1


# lopdwi neither matches patches nor has steep weights, so it needs no allowance for rounding.
ASSERT_SAME = {
    "xqnlm": assert_same_but_for_rounding,
    "gtv": assert_same_but_for_rounding,
    "lopdwi": partial(np.testing.assert_allclose, atol=0.01, rtol=0),
}
SAME = {
    "b0s at b=5 with a direction": SCAN.but(bvals=SCAN.bvals + 5 * B0, bvecs=SCAN.bvecs + B0),
    "b0s with NaN": SCAN.but(bvecs=np.where(B0, np.nan, SCAN.bvecs)),
    "long directions": SCAN.but(bvecs=SCAN.bvecs * 1000),
    "b in s/m²": SCAN.but(bvals=SCAN.bvals * 1e6),
    "b in ms/µm²": SCAN.but(bvals=SCAN.bvals / 1000),
    "uint16": SCAN.but(data=SCAN.data.astype(np.uint16)),
    "float64": SCAN.but(data=SCAN.data.astype(np.float64)),
    "complex without a phase": SCAN.but(data=SCAN.data.astype(np.complex64)),
    "volumes on the fifth axis": SCAN.but(data=SCAN.data[..., None, :]),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_that_mean_the_same(denoise, clean, form):
    result = denoise(SAME[form])[0]
    assert result.shape == SAME[form].data.shape
    assert_same(result.squeeze(), clean())


@pytest.mark.parametrize("command", ["xqnlm", "gtv", "lopdwi"])
@A_FEW_RUNS
@given(exponent=st.floats(-12, 12))
def test_scaling_the_intensities_scales_the_result(denoise, clean, command, exponent):
    scale = np.float32(10**exponent)
    result = denoise(SCAN.but(data=SCAN.data * scale), command=command)[0]
    ASSERT_SAME[command](result / scale, clean(command))


@pytest.mark.parametrize("command", ["xqnlm", "gtv", "lopdwi"])
@A_FEW_RUNS
@given(order=st.permutations(range(len(B0))))
def test_reordering_the_volumes_reorders_the_result(denoise, clean, command, order):
    result = denoise(SCAN.volumes(order), command=command)[0]
    ASSERT_SAME[command](result, clean(command)[..., order])


@pytest.mark.parametrize("command", ["xqnlm", "gtv", "lopdwi"])
def test_opposite_directions_are_the_same(denoise, clean, command):
    flipped = SCAN.but(bvecs=SCAN.bvecs * np.resize([1, -1, -1], len(B0)))
    assert_same(denoise(flipped, command=command)[0], clean(command))


@pytest.mark.parametrize("command", ["xqnlm", "gtv", "lopdwi"])
def test_a_trace_volume_passes_through_and_changes_nothing(denoise, clean, command):
    scan = SCAN.volumes([*range(len(B0)), 5])
    scan.data[..., -1], scan.bvecs[:, -1] = SCAN.data[..., ~B0].mean(-1), 0
    result, said = denoise(scan, command=command)
    np.testing.assert_array_equal(result, np.concatenate([clean(command), scan.data[..., -1:]], -1))
    assert "volume 20" in said


def with_values(where, value):
    data = SCAN.data.copy()
    data[where] = value
    return SCAN.but(data=data)


AWKWARD = {
    "NaN in one sample": with_values(np.s_[4, 4, 3, 7], np.nan),
    "NaN in a block": with_values(np.s_[:3, :3, :3], np.nan),
    "Inf": with_values(np.s_[8, 8, 2, 3:5], [np.inf, -np.inf]),
    "a zeroed slice": with_values(np.s_[:, :, 2], 0),
    "a zeroed slice of one volume": with_values(np.s_[:, :, 2, 9], 0),
    "a zeroed volume": with_values(np.s_[..., 9], 0),
    "a zeroed half": with_values(np.s_[:8], 0),
    "no b0": SCAN.volumes(~B0),
    "a volume stored twice": SCAN.volumes([*range(len(B0)), 4]),
    "jittered b-values": SCAN.but(bvals=SCAN.bvals + ~B0 * np.resize([-15, 0, 10], len(B0))),
    "a shell at b=60": SCAN.but(bvals=SCAN.bvals + 60 * B0, bvecs=SCAN.bvecs + B0 * np.eye(3, 20)),
    "one slice": make_scan((24, 24, 1)),
    "seven volumes": make_scan(directions=6).volumes(np.s_[1:]),
    "300 volumes": make_scan((10, 10, 4), directions=298),
}


@pytest.mark.parametrize("command", ["xqnlm", "gtv"])
@pytest.mark.parametrize("form", AWKWARD)
def test_awkward_scans_improve_and_their_gaps_stay_put(denoise, form, command):
    scan = AWKWARD[form]
    result, known = denoise(scan, command=command)[0], np.isfinite(scan.data) & (scan.data != 0)
    np.testing.assert_array_equal(result[~known], scan.data[~known])
    assert (
        np.mean((result - scan.truth)[known] ** 2)
        < np.mean((scan.data - scan.truth)[known] ** 2) / 2
    )


@pytest.mark.parametrize(
    "name",
    ["a b.v1.2.nii", "[red]$(x)*'.nii", "Müller_脑.nii.gz", "new\nline\x1b[2J.nii", "\udcff.nii"],
    ids=ascii,
)
def test_any_file_name_works_and_stays_text(denoise, clean, name):
    result, said = denoise(SCAN, "--verbose", name=name)
    np.testing.assert_array_equal(result, clean())
    assert (name if name.isprintable() else ascii(name)[1:-1]) in said


@pytest.fixture
def refusal(cli, tmp_path, monkeypatch):
    """Run a line that must fail with the status, and change nothing. Returns the error."""
    monkeypatch.chdir(tmp_path)
    SCAN.write(tmp_path / "dwi.nii.gz", EchoTime=0.08)
    save("mask.nii", np.ones(SCAN.data.shape[:3]))

    def run(line, status=1):
        before = contents(tmp_path)
        done = cli(*line.split())
        assert (done.returncode, done.stdout) == (status, ""), done.stderr
        assert contents(tmp_path) == before
        return done.stderr.splitlines()[-1]

    return run


PHASE = SCAN.but(data=np.angle(SCAN.complex_data))
MISTAKES = {
    "x.nii: is a phase image, by its values": lambda x: PHASE.write(x),
    "x.nii: is a phase image, by its sidecar": lambda x: SCAN.write(x, ImageType=["P", "PHASE"]),
    "x.nii: has 16×14×6 values, which is one 3-D": lambda x: save(x, SCAN.data[..., 0]),
    "x.nii: found no bval or bvec table": lambda x: save(x, SCAN.data),
    "x.nii: found no bvec table": lambda x: SCAN.write(x).with_suffix(".bvec").unlink(),
    "x.bval: has 19 b-values but": lambda x: SCAN.but(bvals=SCAN.bvals[1:]).write(x),
    "x.bvec: the direction of weighted": lambda x: SCAN.but(bvecs=SCAN.bvecs * np.nan).write(x),
    "x.json: the sidecar is not valid": lambda x: (
        SCAN.write(x).with_suffix(".json").write_text("{")
    ),
    "x.nii: there is no signal": lambda x: SCAN.but(data=0 * SCAN.data).write(x),
    "x.nii: is truncated": lambda x: os.truncate(SCAN.write(x), 9000),
    "x.nii: no such file": lambda x: None,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistaken_input_is_named(refusal, message):
    MISTAKES[message](Path("x.nii"))
    assert refusal("xqnlm x.nii out.nii").startswith(f"Error: {message}")


@pytest.mark.parametrize(
    "option",
    [
        *("--sigma 0", "--sigma -1", "--sigma nan", "--sigma inf", "--sigma 1,5", "--coils -1"),
        *("--coils 1000", "--coils many", "--threads 0", "--threads 1.5", "--b0-threshold -5"),
        *("--beta 0", "--search-angle 91", "--variant best", "--report page.nii"),
        *("--grad g.b --bval dwi.bval", "--sigma 20 --noise-method mppca"),
    ],
)
def test_an_option_out_of_range_is_wrong_usage(refusal, option):
    assert option.split()[0] in refusal(f"xqnlm dwi.nii.gz out.nii {option}", 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dwi.nii.gz", "dwi.nii.gz: belongs to an input"),
        ("dwi.nii", "dwi.bval: belongs to an input"),
        ("mask.nii -m mask.nii", "mask.nii: belongs to an input"),
        ("mask.nii.gz -m mask.nii", "mask.bval: belongs to an input"),
        ("out.nii --sigma-out dwi.nii", "dwi.json: belongs to an input"),
        ("soft.nii.gz", "soft.nii.gz: is the input's dwi.nii.gz"),
        ("hard.nii.gz", "hard.nii.gz: is the input's dwi.nii.gz"),
        ("linked.nii", "linked.json: is the input's dwi.json"),
        ("here/dwi.nii.gz", "is the input's dwi.nii.gz"),
        ("table.nii --bval table.bval", "table.bval: belongs to an input"),
        ("out.nii --sigma-out out.nii.gz", "out.json: two outputs would share"),
        ("absent/out.nii", "Make its folder first"),
        ("folder.nii", "is a folder"),
    ],
)
def test_no_input_is_overwritten_even_by_force(refusal, arguments, message):
    Path("soft.nii.gz").symlink_to("dwi.nii.gz")
    Path("hard.nii.gz").hardlink_to("dwi.nii.gz")
    Path("linked.json").symlink_to("dwi.json")
    Path("here").symlink_to(".")
    Path("folder.nii").mkdir()
    Path("table.bval").write_text(Path("dwi.bval").read_text())
    assert message in refusal(f"xqnlm dwi.nii.gz {arguments} --force")


def test_the_target_of_a_linked_input_is_safe_with_its_sidecar(refusal):
    Path("link.nii.gz").symlink_to("dwi.nii.gz")
    assert "input" in refusal("lowrank link.nii.gz dwi.nii.gz --force")
    assert "dwi.json" in refusal("estimate-noise link.nii.gz dwi.nii --force")


def test_an_existing_output_is_replaced_only_by_force(refusal, cli):
    Path("out.json").write_text("{}")
    assert "out.json: already exists. Add --force" in refusal("lowrank dwi.nii.gz out.nii")
    assert cli("lowrank", "dwi.nii.gz", "out.nii", "--force").returncode == 0
    assert last_step("out.nii")["Command"] == "lowrank"


def test_a_job_with_too_little_memory_is_refused_with_both_figures(refusal, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    message = refusal("xqnlm dwi.nii.gz out.nii")
    assert "dwi.nii.gz: needs about 0." in message
    assert "has 0.10 GB (Slurm's --mem)" in message


def test_evaluate_checks_its_memory(refusal, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert "dwi.nii.gz: needs about 0." in refusal("evaluate dwi.nii.gz --truth dwi.nii.gz")
