#!/bin/sh
# install.sh SOURCE PREFIX: what both images do. It installs a checkout into a new environment, and
# compiles for every level, since an image cannot know the processors that it will run on.
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --no-cache-dir --disable-pip-version-check --prefer-binary "${1}[report]"
# Without this variable the kernels are kept with the package, where every user finds them.
env -u NUMBA_CACHE_DIR "$2/bin/dmrinoise" compile --level all
chmod -R a+rX,go-w "$2"
