"""Finding what the equations lack. `search.py` calls the rest in order."""
