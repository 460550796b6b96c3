"""Parsing, evaluating and simplifying formulas."""
