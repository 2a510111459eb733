# Each target makes its own environment in .venv. It needs Python 3.10 or later, and nothing else.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test recipes fuzz manuals papers catalogue sabotage check-compile conda check-packages

demo: .venv/.report
	$(BIN)/dmrinoise simulate demo --phantom textured --force
	$(BIN)/dmrinoise xqnlm demo/dwi.nii.gz demo/denoised.nii.gz --force
	$(BIN)/dmrinoise evaluate demo/denoised.nii.gz --original demo/dwi.nii.gz \
		--truth demo/truth.nii.gz --report demo/report.html --force
	@echo "The result is demo/denoised.nii.gz. Open demo/report.html to see it."

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# The tutorial and the pipelines in examples/, with Snakemake and Nipype. It needs MRtrix3.
recipes: .venv/.recipes
	$(BIN)/pytest -rs tests/test_recipes.py

# The .mif parser's property tests, with 20,000 files each.
fuzz: .venv/.test
	$(BIN)/pytest --hypothesis-profile long --hypothesis-show-statistics -m hypothesis \
		tests/io/test_mif.py

# Rewrite man/, completions/ and packaging/boutiques/ after a change to a command or the version.
manuals: .venv/.report
	$(BIN)/python -m dmrinoise.cli.manuals .

# Rewrite the list that `dmrinoise compile` works from, after adding, moving or retyping a kernel.
catalogue: .venv/.test
	$(BIN)/python -m tests.rehearsal

# After `dmrinoise compile`, no command on any scan in DMRINOISE_TEST_DATA compiles anything.
# And whole commands give the same results without the private parts of numba.
check-compile: .venv/.test
	$(BIN)/pytest -rs -m slow tests/cli/commands/test_compile.py tests/compute/compiling

# List the tests that still pass with each method as the identity, with σ doubled, and with the floor
# left in. WITH takes pytest's arguments, `--only sigma`, and `--again` for the tests that met it before.
WITH ?= --numprocesses auto --maxprocesses 4 --dist worksteal
sabotage: .venv/.test
	$(BIN)/pytest -q -m slow tests/sabotage
	$(BIN)/python -m tests.sabotage $(WITH)

# Build and test the conda package, into build/conda. It needs micromamba.
conda: build/rattler/bin/rattler-build
	$< build --recipe packaging/conda/recipe.yaml --channel conda-forge --output-dir build/conda

# Install the conda package, a wheel, the last commit by its git URL and what the images would hold.
# Each must denoise a scan outside the checkout. bosh checks and runs the Boutiques descriptors.
check-packages: .venv/.test conda build/bosh/bin/bosh
	$(BIN)/pytest -rs -m slow tests/test_installs.py

build/rattler/bin/rattler-build:
	micromamba create --yes --quiet --prefix $(CURDIR)/build/rattler --channel conda-forge rattler-build

build/bosh/bin/bosh:
	$(PYTHON) -m venv build/bosh
	build/bosh/bin/pip install --quiet --disable-pip-version-check boutiques

# Rewrite docs/measurements/papers.md and its figures; PAPERS=su2014 does one paper. It needs MRtrix3.
papers: .venv/.test build/nlsam/.installed
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.papers $(PAPERS)

# NLSAM, a baseline, does not run with the latest scipy.
build/nlsam/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --prefer-binary nlsam==1.0 'scipy<1.17'
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# One stamp for each extra that has been installed.
.venv/.report .venv/.test .venv/.recipes: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --prefer-binary --editable '.[$*]'
	touch $@
