# make studies [ONLY=lotka3,hes1] [SHARE=0.1]; finished fits are kept, and ONLY=none prints the table again.
.PHONY: studies
studies: install
	$(PYTHON) -m experiments.studies $(ONLY) $(if $(SHARE),--share $(SHARE))
