"""What `report.json` holds. `docs/accuracy.md` gives the meaning of each field."""

from dataclasses import asdict, dataclass, field
from typing import Any

from mfgtf.diagnostics.course import SnapshotFigures
from mfgtf.diagnostics.match import MatchFigures
from mfgtf.files import versions as formats
from mfgtf.problem.terms import KL
from mfgtf.serving.accuracy import ExportFigures
from mfgtf.simulation.job import Job


@dataclass(kw_only=True)
class Report:
    format: int = formats.RUN
    verdict: str = "unchecked"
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
    match: MatchFigures | None = None
    snapshots: list[SnapshotFigures] | None = None
    growth: float | None = None
    export: ExportFigures
    devices: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, job: Job, figures: dict[str, Any], planner: str, stop_reason: Any, export: ExportFigures) -> "Report":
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
            export=export,
        )
        if target:
            report.target_gap_met = report.gap is not None and report.gap <= target * abs(report.objective)
        return report

    @property
    def size(self) -> float:
        """What errors are measured against: the objective's parts without their signs."""
        return abs(self.transport) + abs(self.running) + abs(self.terminal)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)
