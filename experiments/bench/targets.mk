# make bench [ONLY=inference,process] [SIZE=smoke] [FRESH=1] [LIMIT=seconds]; ONLY=none prints the last results.
# PETAB=folder [PYPESTO=its/bin/python] adds published problems; make passes both on to the section `petab`.
.PHONY: bench
bench: install
	$(PYTHON) -m experiments.bench $(ONLY) $(if $(filter smoke,$(SIZE)),--size smoke) \
		$(if $(FRESH),--fresh) $(if $(LIMIT),--limit $(LIMIT))
