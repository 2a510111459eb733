import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.prepare.workspace import Workspace


@pytest.fixture
def awkward():
    rng = np.random.default_rng(0)
    series = rng.uniform(50, 60, (7, 6, 5, 8)).astype("f4")
    series[:2] = 0  # background
    series[..., 3] = 0  # a blank volume
    series[:, :, 2, 1] = 0  # a lost slice
    series[4, 4, 4, 0], series[5, 1, 0, 2], series[3, 3, 3, 7] = np.nan, -np.inf, 0
    series[..., 5] = series[..., 4]
    bvecs = rng.normal(size=(8, 3))
    bvecs[6] = 0  # a trace image
    return series, Scheme.from_table([0] + [1000] * 7, bvecs)


def test_the_scan_has_no_gaps(awkward):
    job = Job()
    scan = Workspace(*awkward, job).scan
    assert scan.data.shape[-1] == len(scan.scheme) == 5
    assert not scan.valid[:2].any()
    assert scan.valid[2:].all()
    assert (scan.valid & ~scan.complete).sum() == 5 * 6 + 2
    assert np.abs(scan.data[scan.valid & ~scan.complete] - 55).max() < 6
    said = " ".join(job.warnings)
    assert all(word in said for word in ("volume 3", "volume 6", "copies", "NaN"))


def test_only_real_samples_change(awkward):
    series, scheme = awkward
    expected = np.where(series != 0, series + 1, series)
    expected[..., 6], expected[3, 3, 3, 7] = series[..., 6], 1  # a lone zero is a sample
    workspace = Workspace(series, scheme, Job())
    workspace.scan.data += 1
    np.testing.assert_array_equal(workspace.restore(), expected)


@pytest.mark.parametrize("value", [0, 7, np.nan])
def test_a_series_without_signal_is_refused(value):
    with pytest.raises(InputError, match="no signal"):
        Workspace(np.full((4, 4, 4, 5), value, "f4"), None, Job())
