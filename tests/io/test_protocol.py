import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.io.nifti import Image
from dmrinoise.io.protocol import Protocol, Traits, sets_of_like
from dmrinoise.io.sidecar import Sidecar
from tests.scans import AFFINE, make_scan, save

SCAN = make_scan()
FIELDS = {"Manufacturer": "Siemens", "MagneticFieldStrength": 3, "EchoTime": 0.08}


@pytest.fixture
def protocol(tmp_path):
    def of(scan=SCAN, affine=AFFINE, is_complex=False, b=1000, **fields):
        image = Image.open(save(tmp_path / "dwi.nii", scan.data, affine))
        scheme = Scheme.from_table(scan.bvals * b / 1000, scan.bvecs)
        return Protocol.of(image, scheme, Sidecar(FIELDS | fields), is_complex=is_complex)

    return of


def sets(protocols):
    return sets_of_like([each.traits for each in protocols])


def test_like_scans_share_a_name_and_unlike_ones_do_not(protocol):
    tilt = np.eye(4)
    tilt[1:3, 1:3] = [[0.96, -0.28], [0.28, 0.96]]
    jittered = SCAN.bvals + 5 * (np.arange(20) % 3)
    alike = [
        protocol(),
        protocol(SCAN.but(bvals=jittered, bvecs=tilt[:3, :3] @ SCAN.bvecs), tilt @ AFFINE),
        protocol(MagneticFieldStrength=3.0, EchoTime=0.0806, SAR=0.3, AcquisitionTime="10:00"),
        protocol(DeepLearning=False, DeepLearningDetails="MeanRelRisk=1.4"),
    ]
    # Users' noise.tsv files hold these names, so they must not change.
    assert {(each.former_name, each.name) for each in alike} == {("p-4aeb7a6c", "p-b2fcb67c")}
    assert (
        alike[0].description == "Siemens / 16×14×6 voxels of 2×2×2.5 mm / 2 at b=0 + 18 at b=1000"
    )
    unlike = [
        protocol(SCAN.but(data=SCAN.data[:-1])),
        protocol(affine=AFFINE * [1, 1, 2, 1]),
        protocol(b=2000),
        protocol(is_complex=True),
        protocol(CoilCombinationMethod="Sum of Squares"),
        protocol(DeviceSerialNumber="2"),
        protocol(EchoTime=0.1),
        protocol(CoilString="HE1-4"),
        protocol(DeepLearning=True),
        protocol(ImageTypeText=["ORIGINAL", "DRB"]),
        protocol(CompressedSensingFactor=2),
        protocol(NumberOfExcitations=2),
        protocol(ParallelReductionOutOfPlane=2),
    ]
    assert len({each.name for each in alike + unlike}) == 1 + len(unlike)
    assert list(map(len, sets(alike + unlike))) == [len(alike)] + [1] * len(unlike)


def test_no_rounding_parts_like_scans(protocol):
    for pair in (
        [protocol(b=745), protocol(b=755)],
        [protocol(EchoTime=0.0824), protocol(EchoTime=0.0826)],
        [protocol(affine=AFFINE * [size / 2, 1, 1, 1]) for size in (1.749, 1.751)],
    ):
        assert pair[0].former_name != pair[1].former_name
        assert sets(pair) == [[0, 1]]


@given(st.lists(st.integers(100, 1500), min_size=1, max_size=8))
def test_the_sets_are_those_of_single_linkage(bvals):
    traits = [Traits([4, 4, 4, 1], False, {}, [2, 2, 2], [[b, 1]], 0.08, "", "") for b in bvals]
    roots = np.sqrt(bvals)
    labels = connected_components(np.abs(roots - roots[:, None]) <= 1)[1]
    assert sets_of_like(traits) == sorted(np.flatnonzero(labels == n).tolist() for n in set(labels))
