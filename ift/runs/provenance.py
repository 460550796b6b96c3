"""What a run was made with and from."""

import hashlib
import json
import platform
import sys
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import pandas as pd

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas")
_USED_BY = {"meanfield": ("optax",), "bpinn": ("optax",), "nuts": ("numpyro",), "smc2": ("particles",)}


def versions(*methods: str) -> dict[str, str]:
    found = {"python": platform.python_version(), "platform": f"{sys.platform} {platform.machine()}"}
    for name in ("ift", *_LIBRARIES, *(name for method in methods for name in _USED_BY.get(method, ()))):
        try:  # reading a package's metadata is slow, so an imported one is asked first
            found[name] = getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def fingerprint(version: str, model_text: str, table: pd.DataFrame, options: Mapping[str, Any]) -> str:
    header = json.dumps([version, model_text, list(table.columns), options], sort_keys=True)
    rows = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return hashlib.sha256(header.encode() + rows.tobytes()).hexdigest()
