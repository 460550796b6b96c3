"""From a seed to a system and its data. Seeds go round the systems, dropping the term every other turn."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import yaml

from ift.data.simulate import Truth, simulate
from ift.model.reader import read_model

SYSTEMS: dict[str, Any] = yaml.safe_load(Path(__file__).with_name("systems.yaml").read_text())
COUNT = 2 * 10 * len(SYSTEMS)
OFF_CENTRE = 1.5


class Case(NamedTuple):
    name: str
    dropped: bool
    model: dict[str, Any]
    data: pd.DataFrame
    truth: Truth


def plan(seed: int) -> tuple[str, bool]:
    turn, index = divmod(seed, len(SYSTEMS))
    return list(SYSTEMS)[index], turn % 2 == 0


def case(seed: int) -> Case:
    name, dropped = plan(seed)
    system = SYSTEMS[name]
    true = system["parameters"] | {f"sigma_{state}": sd for state, sd in system["noise"].items()}
    whole = {
        state: f"{text} + ({system['missing'].get(state, 0)})" for state, text in system["equations"].items()
    }
    model = {
        "name": name,
        "parameters": {key: f"lognormal(log({OFF_CENTRE * value:g}), 1)" for key, value in true.items()},
        "states": {
            state: {"initial": f"normal({OFF_CENTRE * value:g}, {value:g})"}
            for state, value in system["initial"].items()
        },
        "equations": whole,
        "observations": {state: f"normal({state}, sigma_{state})" for state in system["noise"]},
    }
    step, length = system["clock"]
    design = {"parameters": true, "initial": system["initial"], "times": {"step": step}, "T": length}
    data, truth = simulate(read_model(model | {"simulate": design}), seed)
    return Case(name, dropped, model | {"equations": system["equations"] if dropped else whole}, data, truth)
