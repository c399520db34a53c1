# Every target sets up .venv first. PYTHON=/path/to/python chooses the interpreter.
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
RANKS ?= 2

.PHONY: demo test lint verify bench docs pictures setup clean

demo:
	@sh scripts/setup.sh wheels
	mpiexec -n $(RANKS) $(BIN)/python demos/demo_settlement.py $(ARGS)

# The tests compile over a thousand small forms, so tests/config has them optimised less.
test:
	@sh scripts/setup.sh wheels dev
	@$(BIN)/python -m compileall -q sfem_fenicsx  # for the many processes that the tests start
	XDG_CONFIG_HOME=$(CURDIR)/tests/config $(BIN)/python -m pytest -n 2 $(ARGS)

lint:
	@sh scripts/setup.sh wheels dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

verify:
	@sh scripts/setup.sh wheels dev
	$(BIN)/python -m pytest -m long $(ARGS)
	SFEM_CASES=3000 $(BIN)/python -m pytest tests/solvers/test_differential.py $(ARGS)
	SFEM_CASES=600 $(BIN)/python -m pytest tests/solvers/test_nonlinear_forms.py $(ARGS)
	SFEM_SEEDS=40 $(BIN)/python -m pytest tests/studies/multilevel -k many_seeds $(ARGS)
	SFEM_SEEDS=40 $(BIN)/python -m pytest tests/probability tests/studies/reliability -k many_seeds $(ARGS)
	SFEM_SEEDS=70 $(BIN)/python -m pytest tests/studies/test_*.py -k many_seeds $(ARGS)
	SFEM_KILLS=200 $(BIN)/python -m pytest -s -m long tests/storage/test_kills.py tests/cases/test_folder.py $(ARGS)
	SFEM_COLLAPSES=200 $(BIN)/python -m pytest -s -m "" tests/problems/limit -k clarabels $(ARGS)
	SFEM_INVARIANCE=60 $(BIN)/python -m pytest -s tests/cases/test_invariance.py $(ARGS)
	SFEM_DAMS=10000 $(BIN)/python -m pytest tests/soil/test_groundwater.py -k no_sample $(ARGS)
	SFEM_SITES=100 $(BIN)/python -m pytest tests/site -k many_sites $(ARGS)
	sh scripts/check_conda.sh $(ARGS)

bench: setup
	$(BIN)/python benchmarks/run.py $(ARGS)

docs:
	@sh scripts/setup.sh dev docs  # Ruff, of dev, lays out the signatures.
	$(BIN)/python scripts/build_site.py

pictures:
	@sh scripts/setup.sh wheels
	$(BIN)/python scripts/pictures $(ARGS)

setup:
	@sh scripts/setup.sh wheels dev bench

clean:
	rm -rf .venv build dist out *.egg-info
