import numpy as np

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.io.nifti import Image
from dmrinoise.io.protocol import Protocol
from dmrinoise.io.sidecar import Sidecar
from tests.scans import AFFINE, make_scan, save

SCAN = make_scan()
FIELDS = {"Manufacturer": "Siemens", "MagneticFieldStrength": 3, "EchoTime": 0.08}


def test_like_scans_share_a_name_and_unlike_ones_do_not(tmp_path):
    def protocol(scan=SCAN, affine=AFFINE, is_complex=False, **fields):
        image = Image.open(save(tmp_path / "dwi.nii", scan.data, affine))
        scheme = Scheme.from_table(scan.bvals, scan.bvecs)
        return Protocol.of(image, scheme, Sidecar(FIELDS | fields), is_complex=is_complex)

    tilt = np.eye(4)
    tilt[1:3, 1:3] = [[0.96, -0.28], [0.28, 0.96]]
    jittered = SCAN.bvals + 5 * (np.arange(20) % 3)
    alike = [
        protocol(),
        protocol(SCAN.but(bvals=jittered, bvecs=tilt[:3, :3] @ SCAN.bvecs), tilt @ AFFINE),
        protocol(MagneticFieldStrength=3.0, EchoTime=0.0806, SAR=0.3, AcquisitionTime="10:00"),
    ]
    # Users' noise.tsv files hold this name, so it must not change.
    assert {each.name for each in alike} == {"p-4aeb7a6c"}
    assert (
        alike[0].description == "Siemens / 16×14×6 voxels of 2×2×2.5 mm / 2 at b=0 + 18 at b=1000"
    )
    unlike = [
        protocol(SCAN.but(data=SCAN.data[:-1])),
        protocol(affine=AFFINE * [1, 1, 2, 1]),
        protocol(SCAN.but(bvals=2 * SCAN.bvals)),
        protocol(is_complex=True),
        protocol(CoilCombinationMethod="Sum of Squares"),
        protocol(DeviceSerialNumber="2"),
        protocol(EchoTime=0.1),
    ]
    assert len({each.name for each in alike + unlike}) == 1 + len(unlike)
