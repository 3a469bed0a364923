PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := .venv-oldest

.PHONY: demo test lint docs test-oldest bench accuracy slurm-trial doubts outputs tutorial paper studies

demo: $(VENV)/.installed
	$(BIN)/estlimits demo

test: $(VENV)/.installed-for-tests
	$(BIN)/pytest --numprocesses auto

lint: $(VENV)/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-for-tests
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . outputs/manual

test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/oldest_dependencies.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/constraints.txt --editable ".[test]"
	$(OLDEST)/bin/pytest --numprocesses auto

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks

# Sets results against the truth of simulated searches. It is slow.
accuracy: $(VENV)/.installed
	$(BIN)/python -m benchmarks --accuracy

# Runs --batch against a real one-node Slurm. It needs root; docs/large-runs.md says what else.
slurm-trial: $(VENV)/.installed-for-tests
	$(BIN)/python -m tests.slurm_trial

# Remakes the tables of docs/doubts.md.
doubts: $(VENV)/.installed
	$(BIN)/python -m tests.doubts_page

# Remakes the demo's committed table and figure.
outputs: $(VENV)/.installed
	$(BIN)/estlimits demo --quiet
	$(BIN)/estlimits table outputs/demo --format markdown --output outputs/demo.md
	$(BIN)/estlimits table outputs/demo --format latex --output outputs/demo.tex
	cp outputs/demo/figures/limits-frequency.png outputs/demo.png

# Remakes the figures of docs/tutorial.md, and the response in configs.
tutorial: $(VENV)/.installed
	$(BIN)/estlimits run configs/example.toml --set limit.k=3 --quiet --output outputs/tutorial
	cp outputs/tutorial/response.json configs/response.json
	cp outputs/tutorial/figures/cumulative-ifar.png docs/figures/tutorial-cumulative-ifar.png
	cp outputs/tutorial/figures/efficiency.png docs/figures/tutorial-efficiency.png
	$(BIN)/python configs/simulate_grbs.py
	$(BIN)/estlimits run configs/grbs.toml --set limit.solver=exact --quiet --output outputs/grbs
	cp outputs/grbs/figures/p-values.png docs/figures/grbs-p-values.png

# Builds the sample paper from a run's outputs, and remakes its picture. Needs LaTeX with REVTeX.
PAPER := outputs/sample-paper
LATEX := pdflatex -interaction=batchmode -halt-on-error sample-paper
paper: $(VENV)/.installed
	$(BIN)/python docs/paper/simulate.py
	$(BIN)/estlimits run docs/paper/search.toml --quiet --output $(PAPER)
	cd $(PAPER) && $(LATEX) && bibtex -terse sample-paper && $(LATEX) && $(LATEX)
	pdftoppm -singlefile -png -r 110 -x 50 -y 50 -W 840 -H 1090 $(PAPER)/sample-paper.pdf docs/figures/paper

# Remakes the figures of docs/studies.md, and prints its numbers.
studies: $(VENV)/.installed
	set -e; for law in heavy-tail steep; do \
	  for study in calibration trials-factor efficiency choose-k choose-test coverage; do \
	    $(BIN)/estlimits study $$study configs/studies-$$law.toml --jobs 2; \
	    cp outputs/studies-$$law/$$study.png docs/figures/$$study-$$law.png; \
	  done; \
	done
	rm docs/figures/trials-factor-steep.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[test,lint,docs]"
	touch $@ $(VENV)/.installed
