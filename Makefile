PYTHON ?= python3
# Optional solvers to test as well: make test EXTRAS=test,gurobi,scip
EXTRAS ?= test
DOCS_EXTRAS ?= docs

# Compile only the modules that get imported, and each of them once: many tests start a new process.
export PIP_COMPILE = false
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest-pandas docs benchmarks clean

demo: .venv-demo/installed
	.venv-demo/bin/ifmarket run coastal --supplier Estuary --out out

test: .venv-test/installed-$(EXTRAS)
	OPENBLAS_NUM_THREADS=1 .venv-test/bin/pytest -q -n auto --dist worksteal

# The tests that lean most on pandas, on the oldest one that setup.cfg allows.
test-oldest-pandas: .venv-test/installed-$(EXTRAS)
	.venv-test/bin/pip install -q --upgrade --no-deps --target .venv-test/oldest-pandas pandas==2.3.0 pytz
	PYTHONPATH=.venv-test/oldest-pandas OPENBLAS_NUM_THREADS=1 .venv-test/bin/pytest -q -n auto \
		tests/test_reading.py tests/test_file_forms.py tests/test_units.py tests/test_matpower.py tests/test_aemo.py

# Builds the manual in site/. A broken link or anchor fails it.
docs: .venv-test/installed-$(DOCS_EXTRAS)
	NO_MKDOCS_2_WARNING=1 .venv-test/bin/mkdocs build

benchmarks: .venv-test/installed-test,benchmark
	.venv-test/bin/python -m benchmarks

.venv-demo/installed: setup.cfg
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e .
	touch $@

.venv-test/installed-%: setup.cfg
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/pip install -q -e ".[$*]"
	touch $@

clean:
	rm -rf .venv-demo .venv-test build out site *.egg-info
