"""Starting Hydra on the user's config folders and ift's own, with model files kept out of its reach."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.plugins.config_source import ConfigResult

from ift.cli.arguments import SOURCES
from ift.cli.usage import CONF
from ift.errors import InputError
from ift.settings.run import GROUPS, KEYS

_NEVER_GROUPS = {*SOURCES, *KEYS} - {*GROUPS}  # a folder called data/ must not make data= a choice
_ONLY_IN_MODELS = {"equations", "states", "sbml", "format_version"}  # the last is PEtab's


class _Repository(ConfigRepository):
    """What Hydra composes can run code and read the environment, which a model file must never do."""

    def load_config(self, config_path: str) -> ConfigResult | None:
        loaded = super().load_config(config_path)
        if loaded is not None and _ONLY_IN_MODELS & set(loaded.config):
            raise InputError(
                f"{config_path} is a model file, which Hydra does not compose. Name it in a config "
                "with `model: NAME` or `model_file: PATH`."
            )
        return loaded

    def group_exists(self, config_path: str) -> bool:
        return config_path not in _NEVER_GROUPS and super().group_exists(config_path)


@contextmanager
def hydra_started(flags: Mapping[str, str]) -> Iterator[Hydra]:
    """The order is Hydra's. ift's own folder stays on the path when --config-path names another."""
    own = f"file://{CONF}"
    path = create_config_search_path(_folder(flags, "config-path") or own)
    for provider, folder in (
        ("ift", "config-path" in flags and own),
        ("command-line", _folder(flags, "config-dir")),
    ):
        if folder:
            path.prepend(provider, folder, SearchPathQuery(provider="schema"))
    version.setbase("1.3")
    loader = ConfigLoaderImpl(path)
    loader.repository = _Repository(path)
    GlobalHydra.instance().initialize(hydra := Hydra("ift", loader))
    try:
        yield hydra
    finally:
        GlobalHydra.instance().clear()


def _folder(flags: Mapping[str, str], flag: str) -> str | None:
    if flag not in flags:
        return None
    if flags[flag].startswith("pkg://"):
        return flags[flag]
    folder = Path(flags[flag].removeprefix("file://")).expanduser()
    if not folder.is_dir():
        hint = " Give its folder, and its name with --config-name." * folder.is_file()
        raise InputError(f"--{flag}: {folder} is not a folder.{hint}")
    return f"file://{folder.resolve()}"
