# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
BIN := .venv/bin
NATIVE := pyproject.toml CMakeLists.txt $(wildcard kernels/cpu/* kernels/common/*)
# The tests run in a process for each core, so BLAS needs no threads of its own.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal
SANITIZED := $(CURDIR)/build/sanitized

.PHONY: demo test test-slow test-cuda test-sanitizers test-install lint docs notebooks bench clean

demo: .venv/native
	@echo "Simulating a burst on a CHIME-like array, and finding it."
	$(BIN)/gpubeam demo

test: .venv/native .venv/test .venv/test-cuda
	$(PYTEST) -m "not slow"

# The longest tests, NVRTC for seven architectures, and the CUDA kernels under sanitizers.
test-slow: .venv/native .venv/test .venv/test-cuda
	$(PYTEST) -m slow

test-cuda: .venv/native .venv/test .venv/test-cuda
	$(PYTEST) -m cuda

# The native kernel under AddressSanitizer and UBSan, in a copy of the package.
test-sanitizers: .venv/native .venv/test
	$(BIN)/pip install -q --no-deps --upgrade --target $(SANITIZED) \
		-Ccmake.define.GPUBEAM_SANITIZE=ON .
	$(BIN)/python tests/sanitize_native.py $(SANITIZED)

# A wheel, an sdist without a compiler, and a git URL, each outside the checkout.
test-install: .venv/dev
	$(BIN)/python tests/install_everywhere.py

lint: .venv/native .venv/test .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in build/html. With PICTURES=1 the guides' pictures are drawn anew first.
docs: .venv/native .venv/test .venv/docs
	$(if $(PICTURES),PYTHONPATH=tests $(BIN)/python docs/draw_pictures.py)
	$(BIN)/sphinx-build -q -W --keep-going -E docs build/html

# Runs the notebooks. With NOTEBOOK_FLAGS=--inplace it stores their new figures.
notebooks: .venv/native .venv/test .venv/dev
	$(BIN)/jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

# Rewrites the measured part of docs/performance.md, and its chart.
bench: .venv/native .venv/test .venv/test-cuda .venv/dev
	mkdir -p build
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/pytest -q benchmarks \
		--benchmark-json build/benchmarks.json
	PYTHONPATH=tests $(BIN)/python benchmarks/report.py build/benchmarks.json

clean:
	rm -rf .venv build dist

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/native: .venv/pyvenv.cfg $(NATIVE)
	@echo "Installing gpubeam in .venv, and compiling its kernel. This takes a minute or two."
	$(BIN)/pip install -q -e . -Ccmake.define.GPUBEAM_THIS_MACHINE=ON
	touch $@

# An extra's packages, without building gpubeam again.
.venv/%: .venv/pyvenv.cfg pyproject.toml
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*project['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/pip install -q -r $@.txt
	touch $@
