"""Raw samples, the file that keeps them, and the table of figures beside their targets."""
import dataclasses
import json
import operator
import statistics
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from .lab import Failure

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">=": operator.ge}
SUMMARIES = {"median": statistics.median, "max": max, "min": min, "sum": sum}


@dataclasses.dataclass(frozen=True)
class Sample:
    setting: str  # when, on what, with which binary and at what scale; it tells one invocation from another
    part: str
    name: str
    value: float
    unit: str = ""
    target: str = ""  # such as "< 1.5"
    summary: str = "median"


class Results:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        lines = path.read_text().splitlines() if path and path.exists() else []
        try:
            self.samples = [Sample(**json.loads(line)) for line in lines]
        except (ValueError, TypeError) as error:
            raise Failure(f"{path} is not a file of results ({error}); name another") from None

    def add(self, sample: Sample) -> None:
        self.samples.append(sample)
        print(f"  {sample.part}: {sample.name}: {number(sample.value)} {sample.unit}", file=sys.stderr)
        if self.path:
            with self.path.open("a") as file:
                print(json.dumps(dataclasses.asdict(sample)), file=file)

    def latest(self, part: str) -> dict[str, list[Sample]]:
        """Each figure's samples from the last invocation that measured it, so that no median mixes two builds."""
        figures: dict[str, list[Sample]] = {}
        for sample in self.samples:
            if sample.part == part:
                earlier = [s for s in figures.get(sample.name, []) if s.setting == sample.setting]
                figures[sample.name] = [*earlier, sample]
        return figures


def summarize(samples: Sequence[Sample]) -> float:
    return SUMMARIES[samples[0].summary](sample.value for sample in samples)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:.3g}"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")
    print()


def print_figures(figures: Iterable[list[Sample]]) -> bool:
    """Returns whether every target is met."""
    rows, all_met = [], True
    for samples in figures:
        first, value, outcome = samples[0], summarize(samples), ""
        if first.target:
            comparison, bound = first.target.split()
            met = COMPARISONS[comparison](value, float(bound))
            all_met, outcome = all_met and met, verdict(met)
        each = f"{first.summary} of {'; '.join(number(s.value) for s in samples)}" if len(samples) > 1 else ""
        rows.append([first.part, first.name, f"{number(value)} {first.unit}".strip(), first.target, outcome, each])
    if rows:
        print_table(["part", "figure", "measured", "target", "result", "runs"], rows)
    return all_met
