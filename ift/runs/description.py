"""What a saved run remembers of its model: names and texts, with nothing to compile or to execute."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ift.arrays import Floats

if TYPE_CHECKING:
    from ift.data.reader import Record
    from ift.inference.problem import Problem


@dataclass(frozen=True)
class StateText:
    name: str
    unit: str | None
    log: bool
    equation: str
    initial: str


@dataclass(frozen=True)
class UnknownText:
    name: str
    unit: str | None
    kind: str  # "parameter" or "initial"
    per_experiment: bool
    prior: str


@dataclass(frozen=True)
class ObservationText:
    column: str
    distribution: str
    state: int | None  # set when it is centred on exactly that state


@dataclass(frozen=True)
class Measured:
    """One experiment's measurements."""

    times: Floats  # (rows,)
    values: Floats  # (rows, observations); NaN where not measured


@dataclass(frozen=True)
class Description:
    name: str
    time: str  # the label of a time axis
    experiment_column: str | None
    experiments: tuple[str | None, ...]  # (None,) when the model does not separate experiments
    states: tuple[StateText, ...]
    unknowns: tuple[UnknownText, ...]
    observations: tuple[ObservationText, ...]
    definitions: dict[str, str]
    constants: dict[str, float]
    data_notes: list[str]  # how the table was understood

    @property
    def labelled(self) -> bool:
        return self.experiments[0] is not None

    def estimates(self) -> Iterator[tuple[str, UnknownText, int, int]]:
        """Each estimated number: its key, such as `ka[3]`, its unknown, its experiment and its column."""
        for column, unknown in enumerate(self.unknowns):
            if unknown.per_experiment and self.labelled:
                for experiment, label in enumerate(self.experiments):
                    yield f"{unknown.name}[{label}]", unknown, experiment, column
            else:
                yield unknown.name, unknown, 0, column


def describe_problem(problem: "Problem", record: "Record") -> Description:
    model = problem.model
    time = record.time_name
    if model.time_unit not in (None, time):
        time += f" ({model.time_unit})"
    if record.origin is not None:
        time = f"days since {record.origin.isoformat(' ').removesuffix(' 00:00:00')}"
    return Description(
        name=model.name,
        time=time,
        experiment_column=model.experiment_column,
        experiments=tuple(experiment.label for experiment in problem.experiments),
        states=tuple(
            StateText(s.name, s.unit, s.log, model.equation_texts[s.name], s.initial_text)
            for s in model.states
        ),
        unknowns=tuple(
            UnknownText(u.name, u.unit, u.kind, u.per_experiment, u.prior_text) for u in model.unknowns
        ),
        observations=tuple(ObservationText(o.column, o.text, o.state) for o in model.observations),
        definitions=dict(model.definition_texts),
        constants=dict(model.constants),
        data_notes=list(record.notes),
    )


def description_from(saved: Mapping[str, Any]) -> Description:
    parts: dict[str, Any] = {
        "experiments": tuple(saved["experiments"]),
        "states": tuple(StateText(**one) for one in saved["states"]),
        "unknowns": tuple(UnknownText(**one) for one in saved["unknowns"]),
        "observations": tuple(ObservationText(**one) for one in saved["observations"]),
    }
    return Description(**{**saved, **parts})
