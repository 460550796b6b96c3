"""The default engine. `engine.py` is the method on one page."""
