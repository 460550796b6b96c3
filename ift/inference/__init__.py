"""Engines: a problem in, a posterior out."""
