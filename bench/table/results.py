"""The file of results, from which the report and the plots can be made again."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ..model import BenchError
from .experiment import Outcome
from .rows import Source


@dataclass(frozen=True)
class Entrant:
    name: str
    cores: int
    shares_cores: bool


@dataclass
class Record:
    """All that is known of one experiment. Entrants and outcomes are by role."""

    setup: dict[str, str]
    entrants: dict[str, Entrant]
    rounds: list[dict[str, Outcome]] = field(default_factory=list)


# By the name of the experiment.
Results = dict[str, Record]


def figures(results: Results, source: Source) -> list[float]:
    """One for each round; none if that was not measured."""
    record = results.get(source.experiment.name)
    if not record or source.role not in record.entrants:
        return []
    return [outcomes[source.role].figures[source.figure] for outcomes in record.rounds]


def load(path: Path) -> Results:
    try:
        return {
            name: Record(
                record["setup"],
                {role: Entrant(**entrant) for role, entrant in record["entrants"].items()},
                [{role: Outcome(**outcome) for role, outcome in each.items()} for each in record["rounds"]],
            )
            for name, record in json.loads(path.read_text()).items()
        }
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise BenchError(f"{path} is not a file of results: {error!r}") from error


def save(results: Results, path: Path) -> None:
    """An interruption leaves the old file whole."""
    draft = path.with_suffix(".tmp")
    draft.write_text(json.dumps({name: asdict(record) for name, record in results.items()}) + "\n")
    draft.replace(path)


def merge(results: Results, more: Results) -> None:
    """Rounds with an equal setup add up. Otherwise the newcomer replaces what was there."""
    for name, record in more.items():
        if (known := results.get(name)) and known.setup == record.setup:
            known.rounds += [each for each in record.rounds if each not in known.rounds]
        else:
            results[name] = record
