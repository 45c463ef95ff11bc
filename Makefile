# Every target sets up what it needs in $(VENV), so each works in a fresh clone.
PYTHON ?= python3
VENV ?= .venv
# Options for the target's command, as in: make bench ARGS="bns glitches"
ARGS ?=
# Options for pip: -qq shows only errors, and -v shows the compiler at work.
PIPFLAGS ?= --quiet

RUN = PATH="$$(cd "$(VENV)" && pwd)/bin:$$PATH"
WITH_MKL = LD_LIBRARY_PATH="$$(cd "$(VENV)" && pwd)/lib$${LD_LIBRARY_PATH:+:$$LD_LIBRARY_PATH}"
PIP = "$(VENV)/bin/python" -m pip install $(PIPFLAGS) --disable-pip-version-check
# The packages of one extra. Installing ".[NAME]" would compile the kernels again.
EXTRA = $$("$(VENV)/bin/python" -c 'import tomllib; \
	print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["$(1)"])')
NATIVE_SOURCES = $(shell find pycbc_ratiofilter -type f \
	\( -name '*.pyx' -o -name '*.pxd' -o -name '*.cpp' -o -name '*.hpp' -o -name '*.h' \))
# The stages of a search besides the filtering, which `make bench` also times unless given ARGS.
OTHER_STAGES = $(notdir $(wildcard benchmarks/coincidence benchmarks/placement))

.PHONY: demo test lint docs sanitize demo-live demo-workflow rehearse environment environment-live
.PHONY: bench bench-quick bench-agreement bench-losses bench-costs bench-live bench-kernels
.PHONY: bench-kinds bench-peer bench-core-hours $(OTHER_STAGES:%=bench-%)

demo: environment
	$(RUN) python -m examples.demo $(ARGS)

test: environment
	$(RUN) python -m pytest -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: environment
	$(RUN) ruff check
	$(RUN) ruff format --check
	$(RUN) mypy

sanitize: environment
	$(RUN) SANITIZE=1 python -m pytest tests/kernels/test_sanitizers.py $(ARGS)

# A broken link is a warning, and so fails the build.
docs: $(VENV)/.docs
	$(RUN) sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . results/site $(ARGS)
	@echo "Open results/site/index.html"

demo-live: $(VENV)/.live
	$(RUN) python -m examples.demo_live $(ARGS)

demo-workflow: environment
	$(RUN) python workflow_configs/demo/run.py $(ARGS)

rehearse: environment
	$(RUN) python workflow_configs/rehearse.py $(ARGS)

bench: $(VENV)/.bench
	$(RUN) python -m benchmarks.speed $(ARGS)
	$(if $(ARGS),,$(MAKE) $(OTHER_STAGES:%=bench-%) environment)

$(OTHER_STAGES:%=bench-%): bench-%: $(VENV)/.bench
	$(RUN) python -m benchmarks.$* $(ARGS)

bench-quick: $(VENV)/.bench
	$(RUN) python -m benchmarks.speed --quick $(ARGS)

bench-agreement: $(VENV)/.bench
	$(RUN) python -m benchmarks.agreement $(ARGS)

bench-losses: $(VENV)/.bench
	$(RUN) $(WITH_MKL) python -m benchmarks.losses $(ARGS)

bench-core-hours: environment
	$(RUN) python -m benchmarks.core_hours

bench-costs: $(VENV)/.bench
	$(RUN) python -m benchmarks.speed.costs $(ARGS)

bench-live: $(VENV)/.bench $(VENV)/.live
	$(RUN) python -m benchmarks.live $(ARGS)

bench-kinds: $(VENV)/.bench
	$(RUN) python -m benchmarks.speed.kinds $(ARGS)

bench-peer bench-kernels: $(VENV)/.matchedfilter
	$(RUN) python -m benchmarks.peer $(ARGS)

environment: $(VENV)/.installed

environment-live: $(VENV)/.live

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv "$(VENV)"
	touch "$@"

$(VENV)/.installed: $(VENV)/.created pyproject.toml setup.py $(wildcard bin/pycbc_*) $(NATIVE_SOURCES)
	@echo "Installing into $(VENV). The first time takes a few minutes."
	$(PIP) --editable ".[test]"
	touch "$@"

# MKL gives PyCBC its fastest FFT, but has wheels only for x86-64.
$(VENV)/.bench: $(VENV)/.installed
	$(PIP) mkl || echo "MKL did not install. The benchmarks will name the FFT that PyCBC uses."
	cd "$(VENV)/lib" && for each in libmkl_rt.so.*; do [ ! -e $$each ] || ln -sf $$each libmkl_rt.so; done
	touch "$@"

$(VENV)/.docs: $(VENV)/.installed
	$(PIP) $(call EXTRA,docs)
	touch "$@"

$(VENV)/.live: $(VENV)/.installed
	$(PIP) $(call EXTRA,live)
	touch "$@"

$(VENV)/.matchedfilter: $(VENV)/.installed
	$(PIP) $(call EXTRA,bench)
	touch "$@"
