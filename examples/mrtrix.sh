#!/usr/bin/env bash
# From a raw .mif to an FA map: an MRtrix3 script in which only the denoising line has changed.
#   mrtrix.sh RAW.mif FOLDER
set -euo pipefail
raw=${1:?Give the raw series} out=${2:?Give a folder for the results}
mkdir -p "$out"

# Was: dwidenoise "$raw" - -noise "$out/sigma.mif" |
dmrinoise xqnlm "$raw" - --sigma-out "$out/sigma.mif" |
    mrdegibbs - "$out/unringed.mif"

# In a study, dwifslpreproc corrects distortion and motion here. It needs FSL.
dwi2mask "$out/unringed.mif" "$out/mask.mif"
dwi2tensor "$out/unringed.mif" "$out/tensor.mif" -mask "$out/mask.mif"
tensor2metric "$out/tensor.mif" -fa "$out/fa.mif" -mask "$out/mask.mif"
