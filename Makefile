PYTHON ?= python3
# Optional solvers to test as well: make test EXTRAS=test,gurobi,scip
EXTRAS ?= test

.PHONY: demo test benchmarks clean

demo: .venv-demo/installed
	.venv-demo/bin/ifmarket run regional --supplier Estuary --out out

test: .venv-test/installed-$(EXTRAS)
	OPENBLAS_NUM_THREADS=1 .venv-test/bin/pytest -q -n auto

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
	rm -rf .venv-demo .venv-test build out *.egg-info
