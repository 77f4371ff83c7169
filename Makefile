# Each target makes its own virtual environment first. The versions are pinned in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable
# One more than there are cores, since the service's tests mostly wait.
WORKERS ?= $(shell $(PYTHON) -c 'import os; print(min((os.cpu_count() or 1) + 1, 4))')
comma = ,

.PHONY: demo test lint results install pins fuzz deploy-test

demo: $(VENV)/.installed
	$(BIN)/ato-sim demo

test: install $(VENV)/.compiled
	$(BIN)/pytest -n $(WORKERS) --dist worksteal $(if $(filter all,$(SLOW)),,-m "not exhaustive$(if $(SLOW),, and not slow)") $(ARGS)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs Mosquitto and the outside data. ARGS=--resume goes on after an interruption.
results: $(VENV)/.with-bench
	$(BIN)/python -m docs.figures $(ARGS)

fuzz: install $(VENV)/.with-fuzz
	$(BIN)/python -m tests.fuzz -max_total_time=$(or $(SECONDS),60)

# Needs Docker, Compose and the git history. With OFFLINE=1 the base images are made by debootstrap, as root.
deploy-test: install $(VENV)/.with-deploy wheels
	$(BIN)/python -m pytest -s deploy/test_stack.py $(ARGS)

install: $(VENV)/.with-$(EXTRAS)

# Debian and Ubuntu ship venv without pip. Then any pip on the machine fills the environment from outside.
$(BIN)/python:
	$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --clear --without-pip $(VENV) \
		&& $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; } \
		|| { rm -rf $(VENV); echo "This Python has neither ensurepip nor pip; install python3-venv." >&2; exit 1; }

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

# Several extras, with commas between them, take one run of pip.
$(VENV)/.with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ $(VENV)/.installed $(addprefix $(VENV)/.with-,$(subst $(comma), ,$*))

# Once, rather than in every test worker at the same time; the simulator's beside the advisor's.
$(VENV)/.compiled: pyproject.toml constraints.txt | $(VENV)/.installed
	$(BIN)/python -m compileall -q ato_advisor protocols sim_harness
	$(BIN)/ato-sim compare xian-two-trains --mode cruise --workers 1 >/dev/null & \
		$(BIN)/python -c "from ato_advisor.service.warmup import compile_kernels; compile_kernels()" && wait $$!
	touch $@

# Needs uv. Rewrites the pins for every platform and Python version, without any address.
pins:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate pyproject.toml -o constraints.txt

# For an image that is built offline. Run it with the Python version and the platform of the image's base.
.PHONY: wheels
wheels: | $(BIN)/python
	rm -f deploy/wheels/ato_advisor-*.whl
	$(BIN)/python -m pip wheel --quiet --constraint constraints.txt --wheel-dir deploy/wheels .
