"""`ift-run`. This package alone knows Hydra."""

from ift.cli.command import main

__all__ = ["main"]
