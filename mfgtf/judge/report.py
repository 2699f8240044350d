"""What `report.json` holds. `docs/accuracy.md` gives the meaning of each field."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from mfgtf.files import versions as formats
from mfgtf.judge.evidence.course import SnapshotFigures
from mfgtf.judge.evidence.exits import ExitFigures
from mfgtf.judge.evidence.match import MatchFigures
from mfgtf.judge.verdict import Verdict
from mfgtf.problem.terms import KL
from mfgtf.settings import Settings
from mfgtf.simulate.job import Job


@dataclass(kw_only=True)
class Report:
    format: int = formats.RUN
    verdict: Literal["good", "poor", "unchecked"] = "unchecked"
    verdict_reason: str = ""
    objective: float
    transport: float
    running: float
    terminal: float
    hjb: float | None
    standard_error: float
    time_step_error: float
    agents: int
    steps: int
    lower_bound: float | None
    lower_bound_error: float | None
    gap: float | None
    gap_error: float | None
    exploitability: float | None
    exploitability_error: float | None
    bound_withheld: str | None
    stake: float | None = None
    control_error: float | None = None
    aggregate_error: float | None = None
    long_run: dict[str, float] | None = None
    bound_seconds: float = 0.0
    target_gap_met: bool | None = None
    planner: str
    stop_reason: str
    iterations: int
    training_seconds: float = 0.0
    seconds: float = 0.0
    dim: int
    trained_dim: int
    terminal_kl_weight: float | None
    through_walls: float | None = None
    populations: dict[str, dict[str, Any]] | None = None
    parameters: dict[str, Any] | None = None
    exits: ExitFigures | dict[str, Any] | None = None
    match: MatchFigures | None = None
    snapshots: list[SnapshotFigures] | None = None
    growth: float | None = None
    export: dict[str, Any] = field(default_factory=dict)
    devices: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, job: Job, figures: dict[str, Any], planner: str, stop_reason: Any) -> "Report":
        """Return the report of an evaluation's `figures`, with what the job itself says."""
        problem, target = job.problem, job.settings.target_gap
        report = cls(
            **figures,
            planner=planner,
            stop_reason=stop_reason,
            iterations=int(job.history[-1]["iteration"]) if job.history else 0,
            dim=problem.dim,
            trained_dim=problem.dim,
            terminal_kl_weight=next((term.weight for term in problem.terminal if isinstance(term, KL)), None),
        )
        if target:
            report.target_gap_met = report.gap is not None and report.gap <= target * abs(report.objective)
        return report

    @property
    def size(self) -> float:
        """What errors are measured against: the objective's parts without their signs."""
        return abs(self.transport) + abs(self.running) + abs(self.terminal)

    def judged(self, job: Job, verdict: Verdict, seconds: float) -> "Report":
        """Give it the verdict, which took so many `seconds` of the job's."""
        self.pronounce(verdict, job.settings)
        self.training_seconds, self.bound_seconds = job.seconds - seconds, seconds
        return self

    def pronounce(self, verdict: Verdict, settings: Settings) -> None:
        self.verdict, self.verdict_reason = verdict
        if verdict.word == "poor" and settings.iterations is not None and self.stop_reason == "converged":
            self.stop_reason = "max_iterations"

    def record_exports(self, each: dict[str, dict[str, Any]], worst: dict[str, Any]) -> None:
        """Keep the `export` of all populations together, and where there are several, that of each."""
        self.export = worst
        if self.populations and len(each) > 1:
            self.populations = {name: own | {"export": each[name]} for name, own in self.populations.items()}

    def history(self, rows: list[dict[str, float]]) -> list[dict[str, float]]:
        """Return the stages' rows with the same columns in each, and this answer's own objective in the last."""
        parts = ("objective", "transport", "running", "terminal", "hjb")
        columns = ["iteration", "evaluations", "seconds", "agents", "steps", *parts, "coarse_objective", "penalty"]
        if not rows or "objective" not in rows[-1]:
            own = {name: value for name in (*parts, "agents", "steps") if (value := getattr(self, name)) is not None}
            rows = [*rows, own | {"iteration": self.iterations, "seconds": self.training_seconds}]
        columns += ["loss"] * any("loss" in row for row in rows)
        return [{name: row.get(name, float("nan")) for name in columns} for row in rows]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)
