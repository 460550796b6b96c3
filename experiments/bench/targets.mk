# make bench [ONLY=inference,process] [SIZE=smoke] [FRESH=1] [LIMIT=seconds]; ONLY=none prints the last results.
.PHONY: bench
bench: install
	$(PYTHON) -m experiments.bench $(ONLY) $(if $(filter smoke,$(SIZE)),--size smoke) \
		$(if $(FRESH),--fresh) $(if $(LIMIT),--limit $(LIMIT))
