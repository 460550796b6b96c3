"""Each diagnostic of the default engine, with its threshold and its message."""
