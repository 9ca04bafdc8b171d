PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --prefer-binary -c constraints.txt
# TORCH=cpu takes torch from PyTorch's own index, without CUDA. What it depends on comes later.
TORCH ?= default
TORCH_default :=
TORCH_cpu := --no-deps --index-url https://download.pytorch.org/whl/cpu
BUILD_INPUTS := pyproject.toml constraints.txt CMakeLists.txt $(wildcard catalyst_lit/native/* catalyst_lit/search/native/* catalyst_lit/quantizers/*/native/*)

.PHONY: train test test-all test-gpu test-kernels test-lowest lint install python-checked

# Without ARGS this is a first look, of two epochs where train.py takes six.
train: $(VENV)/.installed
	$(BIN)/python train.py $(or $(ARGS),trainer.max_epochs=2 evaluation.every_n_epochs=1)

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 -m "not slow" $(ARGS)

# Then the tests that start fresh interpreters, Ray or launchers, or that fit many models.
test-all: test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)

# It shows what it measures, and why it skips a test, as it does all of them without a GPU.
test-gpu: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -raP --show-capture=stdout tests/test_gpu.py $(ARGS)

# The quick tests, in a venv of their own, with each dependency at the lowest version that we allow.
test-lowest: LOWEST ?= $(VENV)-lowest
test-lowest:
	@sh scripts/make_venv.sh "$(PYTHON)" "$(LOWEST)" "$(origin PYTHON)"
	$(LOWEST)/bin/python scripts/requirements.py --lowest >$(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --prefer-binary -c $(LOWEST)/lowest.txt $(TORCH_$(TORCH)) torch
	$(LOWEST)/bin/python -m pip install --prefer-binary -c $(LOWEST)/lowest.txt -e ".[test]"
	$(LOWEST)/bin/python -m pytest -n 2 -m "not slow" $(ARGS)

test-kernels:
	tests/native/run $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.installed

# This runs before every install. It is order-only, so it causes none.
python-checked:
	@$(if $(filter default cpu,$(TORCH)),,$(error TORCH=$(TORCH) is unknown: give TORCH=cpu or leave it out))
	@sh scripts/make_venv.sh "$(PYTHON)" "$(VENV)" "$(origin PYTHON)"

$(VENV)/.installed: $(BUILD_INPUTS) | python-checked
	@echo "Installing into $(VENV); the first time takes a few minutes."
	@$(BIN)/python -c "import importlib.util as i, sys; i.find_spec('torch') or sys.platform != 'linux' or '$(TORCH)' == 'cpu' or \
	print('On Linux, torch brings about 3 GB of CUDA packages. Without an NVIDIA GPU, stop now and add TORCH=cpu to the make command.')"
	$(PIP) $(TORCH_$(TORCH)) torch
	$(PIP) -e .
	touch $@

# The requirements of every extra. Asking pip for ".[dev]" would compile the package again.
$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python scripts/requirements.py >$(VENV)/dev.txt
	$(PIP) -r $(VENV)/dev.txt
	touch $@
