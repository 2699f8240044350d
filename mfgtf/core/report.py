"""What `report.json` holds. `docs/accuracy.md` gives the meaning of each field."""

from dataclasses import asdict, dataclass, field
from typing import Any

from mfgtf.core.evidence.optimum import COSTS
from mfgtf.core.finding import Word
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempt
from mfgtf.io.files import versions as formats
from mfgtf.problem.terms import KL


@dataclass(kw_only=True)
class Report:
    format: int = formats.RUN
    verdict: Word
    verdict_reason: str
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
    control_errors: dict[str, float] | None = None
    aggregates: dict[str, dict[str, float | None]] | None = None
    aggregate_error: float | None = None
    density_error: float | None = None
    long_run: dict[str, float] | None = None
    equilibria: list[dict[str, Any]] | None = None
    turnover: dict[str, dict[str, float]] | None = None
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
    exits: dict[str, Any] | None = None
    match: dict[str, Any] | None = None
    snapshots: list[dict[str, Any]] | None = None
    growth: float | None = None
    export: dict[str, Any] = field(default_factory=dict)
    devices: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, job: Job, answer: Attempt[Any]) -> "Report":
        """Finish the answer, and return the report on it."""
        problem, settings, finding = job.problem, job.settings, answer.finding
        cut_short = finding.verdict == "poor" and settings.iterations is not None and answer.stop_reason == "converged"
        figures: dict[str, Any] = {
            "verdict": finding.verdict,
            "verdict_reason": finding.worst.reason,
            "target_gap_met": bool(finding.meets(settings.target_gap)) if settings.target_gap else None,
            "planner": answer.planner,
            "stop_reason": "max_iterations" if cut_short else answer.stop_reason,
            "iterations": int(job.history[-1]["iteration"]) if job.history else 0,
            "training_seconds": job.seconds - job.judging_seconds,
            "bound_seconds": job.judging_seconds,
            "dim": problem.dim,
            "trained_dim": problem.dim,
            "terminal_kl_weight": next((term.weight for term in problem.terminal if isinstance(term, KL)), None),
        }
        return cls(**figures | finding.figures | (answer.finish(job) if answer.finish else {}))

    @property
    def size(self) -> float:
        """What errors are measured against: the objective's parts without their signs."""
        return sum(abs(getattr(self, part)) for part in COSTS)

    def history(self, rows: list[dict[str, float]]) -> list[dict[str, float]]:
        """Return the stages' rows with the same columns in each, and this answer's own objective in the last."""
        parts = ("objective", *COSTS, "hjb")
        columns = ["iteration", "evaluations", "seconds", "agents", "steps", *parts, "coarse_objective", "penalty"]
        if not rows or "objective" not in rows[-1]:
            own = {name: value for name in (*parts, "agents", "steps") if (value := getattr(self, name)) is not None}
            rows = [*rows, own | {"iteration": self.iterations, "seconds": self.training_seconds}]
        if any("loss" in row for row in rows):
            columns.append("loss")
        return [{name: row.get(name, float("nan")) for name in columns} for row in rows]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)
