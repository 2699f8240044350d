"""A plain sentence for each thing about a run that is off."""

from mfgtf.core.report import Report
from mfgtf.problem.course import Course
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem
from mfgtf.serve.fidelity import POSITION_TOLERANCE
from mfgtf.settings import Settings

EARLY_STOPS = {
    "max_minutes": "Training stopped at the time limit. Repeat the command with a larger max_minutes to go on.",
    "max_iterations": "Training was still improving at the last iteration. More iterations may lower the objective.",
    "unstable": "Training kept diverging, and the best earlier weights were kept. Try more steps or dtype=float64.",
}


def of(problem: Problem, unit_cost: float, report: Report, settings: Settings) -> list[str]:
    found = []
    size = max(report.size, 0.01 * unit_cost)  # a crowd that hardly moves has no digits to get wrong
    if report.verdict == "poor":
        found.append(f"The answer is poor. {report.verdict_reason}")
    as_planned = settings.recipe == "paper" and report.stop_reason == "max_iterations"
    if report.stop_reason in EARLY_STOPS and not as_planned:
        found.append(EARLY_STOPS[report.stop_reason])
    if report.stake is None and report.time_step_error > (1e-2 if problem.arrival else 1e-3) * size:
        found.append("The objective has not settled as the time step shrinks. Train with more steps.")
    if report.standard_error > 1e-2 * size and not problem.arrival and report.stake is None:
        found.append("The objective's standard error is over 1%. Evaluate it on more agents.")
    if report.target_gap_met is False:
        fate = "checked, for want of a bound" if report.gap is None else "met"
        found.append(f"The target gap of {settings.target_gap:g} was not {fate}.")
    if report.export.get("position_error", 0) > POSITION_TOLERANCE:
        found.append("Some agents are on a knife edge between two ways, so the served transport misses its tolerance.")
    if report.match and not report.match["held_out_rows"]:
        found.append("The target has no rows to spare, so the match is to the rows that were fitted.")
    return found + (problem.domain.cautions if problem.domain else []) + _of_clouds(problem)


def _of_clouds(problem: Problem) -> list[str]:
    clouds = {"source": problem.initial, "target": problem.target}
    if isinstance(problem, Course):
        later = zip(problem.times[1:], problem.clouds[1:], strict=True)
        clouds = {"source": problem.initial} | {f"snapshot at {time:g}": cloud for time, cloud in later}
    return [
        sentence
        for role, cloud in clouds.items()
        if isinstance(cloud, Points)
        for sentence in cloud.cautions(role, splits=role == "source" and not problem.diffusion)
    ]
