# make figures [SIZE=smoke|default|paper] [RUN_ARGS="hydra/launcher=joblib"]; figures-only draws without running.
.PHONY: figures figures-only
figures: install
	$(PYTHON) -m experiments.figures --size $(or $(SIZE),default) $(RUN_ARGS)

figures-only: install
	$(PYTHON) -m experiments.figures --size $(or $(SIZE),default) --no-runs
