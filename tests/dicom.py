"""A scan as a scanner would export it: one DICOM file for each slice of each volume."""

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid


def write_dicom(folder, scan, **tags):
    """Axial slices of 2 mm voxels, whose axes are the patient's. Philips uses the standard tags."""
    folder.mkdir(parents=True)
    columns, rows, slices, volumes = scan.data.shape
    common = {
        "SOPClassUID": MRImageStorage, "Modality": "MR", "Manufacturer": "Philips",
        "StudyInstanceUID": generate_uid(), "SeriesInstanceUID": generate_uid(), "SeriesNumber": 1,
        "StudyDate": "20200101", "StudyTime": "120000", "ProtocolName": "dwi",
        "ImageType": ["ORIGINAL", "PRIMARY", "M"], "PatientPosition": "HFS",
        "EchoTime": 80, "RepetitionTime": 5000, "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [2, 2], "SliceThickness": 2, "Rows": rows, "Columns": columns,
        "SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 0,
    }  # fmt: skip
    for number, (volume, z) in enumerate(np.ndindex(volumes, slices), 1):
        file = Dataset()
        file.update(common | tags)
        file.SOPInstanceUID, file.InstanceNumber = generate_uid(), number
        file.ImagePositionPatient = [0, 0, 2 * z]
        file.DiffusionBValue = float(scan.bvals[volume])
        file.DiffusionGradientOrientation = scan.bvecs[:, volume].tolist()
        file.PixelData = scan.data[:, :, z, volume].T.astype("<u2").tobytes()
        file.file_meta = FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        file.save_as(folder / f"{number:04}.dcm", enforce_file_format=True)


def write_complex_dicom(folder, scan):
    """The magnitude, phase, real and imaginary images of one series."""
    values, offset = scan.complex_data, 4096
    parts = {"M": abs(values), "P": np.angle(values) * 1000, "R": values.real, "I": values.imag}
    shared = {"StudyInstanceUID": generate_uid(), "SeriesInstanceUID": generate_uid()}
    for letter, data in parts.items():
        write_dicom(
            folder / letter,
            scan.but(data=data.round() + offset),
            ImageType=["ORIGINAL", "PRIMARY", f"{letter}_SE", letter, "SE"],
            RescaleIntercept=-offset,
            RescaleSlope=1,
            **shared,
        )
