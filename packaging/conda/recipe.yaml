# For rattler-build: `make conda`. tests/test_packaging.py holds the version and the requirements
# equal to the package's own.
package:
  name: dmrinoise
  version: "0.4.0"

source:
  path: ../..

build:
  number: 0
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - dmrinoise = dmrinoise.cli:main

requirements:
  host:
    - python >=3.10
    - pip
    - setuptools >=77
  run:
    - python >=3.10
    - click >=8.1
    - nibabel >=5.2
    - numba >=0.60
    - numpy >=1.26
    - rich >=13.7
    - scipy >=1.12
    - threadpoolctl >=3.2
    - python-isal >=1.6
    - jinja2 >=3.1
    - matplotlib-base >=3.8

tests:
  - python:
      imports:
        - dmrinoise
      # conda-forge's python-isal tells pip that its version is 0.0.0, so pip's check would fail.
      pip_check: false
  - script:
      - dmrinoise compile
      - dmrinoise simulate scan --shape 24 24 12
      - dmrinoise xqnlm scan/dwi.nii.gz denoised.nii.gz --report report.html 2> log.txt
      - test -s denoised.nii.gz
      - test "$(grep -c Compiling log.txt)" = 0

about:
  summary: Take the noise out of diffusion MRI
  license: BSD-3-Clause
  license_file: LICENSE
