"""A report's figures as labelled text, for the terminal and for `report.html`."""

from typing import Any

from mfgtf.problem.geometry import features

MOST_CONTROLS = 6  # that have a line each


def lines(report: dict[str, Any]) -> list[tuple[str, str]]:
    """Return (label, text) for whichever figures `report` has."""
    error = f" ± {report['standard_error']:.2g} (standard error)" if report.get("standard_error") is not None else ""
    found = [("verdict", f"{report['verdict']}. {report['verdict_reason']}")] if "verdict" in report else []
    if evacuation := "all_arrived" in (report.get("exits") or ()):
        found += _evacuation(report["exits"])
    found += of_the_model(report)
    if family := report.get("parameters"):
        found.append(("at", ", ".join(f"{name} = {value:.4g}" for name, value in family["worst"].items())))
    found += [("objective", f"{report['objective']:.6g}{error}")]
    parts = [part for part in ("transport", "running", "terminal") if report[part] and not evacuation]
    found += [(f"  {part}", f"{report[part]:.6g}") for part in parts if len(parts) > 1]
    if report.get("gap") is not None:
        share = f", or {report['gap'] / abs(report['objective']):.2%} of the objective" if report["objective"] else ""
        share = f", or {report['gap'] / report['stake']:.2%} of what is at stake" if report.get("stake") else share
        found.append(("lower bound", f"{report['lower_bound']:.6g} ± {report['lower_bound_error']:.1g} (an estimate)"))
        found.append(("gap", f"{report['gap']:.2g} ± {report['gap_error']:.1g}{share}"))
        if report["exploitability"] is not None:
            gain = f"{report['exploitability']:.2g} (an agent's mean gain from its best deviation)"
            found.append(("exploitability", gain))
    elif report.get("bound_withheld"):
        found.append(("lower bound", f"none: {report['bound_withheld']}"))
    for name, own in (report.get("populations") or {}).items():
        saves = (
            "not known"
            if own["exploitability"] is None
            else f"{own['exploitability']:.2g} ({own['exploitability'] / own['scale']:.2%})"
        )
        found.append(
            (name or "an agent", f"cost {own['cost']:.6g} ± {own['standard_error']:.1g}, exploitability {saves}")
        )
    if report.get("hjb") is not None:
        found.append(("HJB residual", f"{report['hjb']:.3g} (no part of the objective)"))
    if report.get("agents"):
        grid = f"{report['steps']} steps (time-step error {report['time_step_error']:.1g})"
        found.append(("scored on", f"{report['agents']:,} fresh agents and {grid}"))
    if residuals := report.get("residuals"):
        found.append(
            ("residuals", ", ".join(f"{name.replace('_', ' ')} {value:.1e}" for name, value in residuals.items()))
        )
    if report.get("grid_change") is not None:
        found.append(("grid change", f"{report['grid_change']:.2g} in the objective, from half as many cells"))
    if match := report.get("match"):
        rows = f"{match['held_out_rows']:,} held-out" if match["held_out_rows"] else "the fitted"
        floor = match["energy_distance_floor"]
        scale = f"{match['energy_distance_before']:.3g} before" + (
            "" if floor is None else f"; {floor:.2g} for the target's own"
        )
        if match.get("energy_distance_linear") is not None:
            scale += f"; {match['energy_distance_linear']:.2g} by the linear map"
        found.append(("match", f"energy distance {match['energy_distance']:.2g} to {rows} target rows ({scale})"))
        if "strays" in match:
            shares = f"{match['strays']:.1%} land far from the target, and {match['missed']:.1%} of it is left empty"
            found.append(("strays", f"{shares} (about 1% each for a perfect match)"))
    for each in report.get("snapshots") or ():
        floor = (
            "" if each["energy_distance_floor"] is None else f" ({each['energy_distance_floor']:.2g} for its own rows)"
        )
        mass = f", mass {each['moved_mass']:.3g} of {each['mass']:.3g}" if report["growth"] else ""
        shares = f"{each['strays']:.1%} strays, {each['missed']:.1%} left empty"
        found.append(
            (f"time {each['time']:g}", f"energy distance {each['energy_distance']:.2g}{floor}, {shares}{mass}")
        )
    if report.get("growth"):
        found.append(("growth", f"δ = {report['growth']:.3g}"))
    if report.get("through_walls") is not None:
        found.append(("through walls", f"{report['through_walls']:.2%} of agents"))
    found += _exits(report["exits"]) if report.get("exits") and not evacuation else []
    found += _serving(report["export"]) if "trusted_error" in report.get("export", ()) else []
    if slope_error := report.get("export", {}).get("slope_error"):
        found.append(("velocity", f"the mesh's own flow, which differs from steering by Φ by {slope_error:.0%}"))
    if report.get("planner"):
        found.append(("planner", report["planner"]))
    if report.get("terminal_kl_weight") is not None:
        found.append(("kl weight", f"{report['terminal_kl_weight']:g}"))
    if report.get("devices"):
        found.append(("ran on", ", ".join(report["devices"])))
    if "stop_reason" in report:
        steps = f"{report['iterations']:,} iterations and " if report["iterations"] else ""
        found.append(("stopped", f"{report['stop_reason']}, after {steps}{report['seconds']:.0f} s"))
    return found


def of_the_model(report: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the aggregates, any other equilibria, and the errors of the controls and the density."""
    endless, aggregates, found = report.get("long_run") is not None, report.get("aggregates") or {}, []
    sweeps = (report.get("parameters") or {}).get("aggregates") or {}
    for name, own in aggregates.items():
        error = "an error that is not known" if own["error"] is None else f"an error of at most {own['error']:.2g}"
        rest = f"{own['at_rest']:.5g} at rest, then " if "at_rest" in own else ""
        each = "; ".join(_swept(name, parameter, sweep, endless) for parameter, sweep in sweeps.items())
        found.append((name, f"{each or rest + _course(own, endless)}, with {error}"))
    levels = (report.get("long_run") or {}).items()
    found += [(name, f"{level:.5g} in the long run") for name, level in levels if name not in aggregates]
    for name, own in (report.get("turnover") or {}).items():
        rates = f"{own['entering']:.4g} enter and {own['leaving']:.4g} leave in a unit of time"
        found.append((f"mass {name}".strip(), f"{own['mass']:.5g}{'' if endless else ' at the end'}; {rates}"))
    for at, own in enumerate(report.get("equilibria") or ()):
        courses = "; ".join(f"{name} {_course(course, endless, 3)}" for name, course in own["aggregates"].items())
        this = f"this is one of {len(report['equilibria'])} that were found, and [guess] picks another"
        word = "stable" if own["stable"] else "unstable"
        found.append(("another", f"{word}: {courses}") if at else ("equilibrium", f"{word}; {this}"))
    errors = report.get("control_errors") or {"": report.get("control_error")}  # an older run has one for all
    worst = sorted((pair for pair in errors.items() if pair[1] is not None), key=lambda pair: -pair[1])
    worst = worst if report.get("control_errors") != {} else []
    found += [(f"control {name}".strip(), f"off by about {_share(error)}") for name, error in worst[:MOST_CONTROLS]]
    if others := worst[MOST_CONTROLS:]:
        found.append((f"{len(others)} others", f"off by {_share(others[-1][1])} to {_share(others[0][1])}"))
    if report.get("density_error") is not None:
        found.append(("density", f"off by about {_share(report['density_error'])}"))
    return found


def _share(error: float) -> str:
    return f"{max(error, 1e-4):.2%}" if error < 1e-3 else f"{error:.1%}"


def _course(own: dict[str, float], endless: bool, digits: int = 5) -> str:
    """What is a rounding error beside the level's size shows as zero."""
    least = 1e-7 * own.get("size", 1e-2)
    first, mean, last = (f"{own[key] * (abs(own[key]) > least) + 0:.{digits}g}" for key in ("first", "mean", "last"))
    return f"{mean} in the long run" if endless else f"from {first} to {last}, and {mean} on average"


def _swept(name: str, parameter: str, sweep: dict[str, Any], endless: bool) -> str:
    values, levels = sweep["values"], sweep["mean"][name]
    each = (f"{levels[at]:.5g} at {parameter} = {values[at]:.4g}" for at in (0, len(values) // 2, -1))
    return f"{'' if endless else 'on average '}{', '.join(each)}"


def _evacuation(exits: dict[str, Any]) -> list[tuple[str, str]]:
    size, peak = 10 * max(own["width"] for own in exits["goals"]), exits["greatest_density"]
    times = f"half are out by {exits['half_arrived']:.4g} and nine tenths by {exits['nine_tenths_arrived']:.4g}"
    error = f" ± {exits['all_arrived_error']:.2g}" if exits.get("all_arrived_error") else ""
    found = [("empty by", f"t = {exits['all_arrived']:.4g}{error} (99.5% of the people); {times}")]
    for number, own in enumerate(exits["goals"], 1):
        flow = f"at most {own['peak_flow']:.3g} in a unit of time, of a capacity of {own['capacity']:.3g}"
        error = f" ± {own['share_error']:.1%}" if own.get("share_error") else ""
        found.append(
            (
                f"exit {number}",
                f"{own['share']:.1%}{error} of the people, at {features.place(own['place'], size)}; {flow}",
            )
        )
    where = f"at {features.place(peak['place'], size)} and t = {peak['time']:.3g}"
    return [*found, ("densest", f"{peak['value']:.3g} people for each unit of area, {where}")]


def _exits(exits: dict[str, Any]) -> list[tuple[str, str]]:
    def place(entry: dict[str, Any]) -> str:
        return features.place(entry["place"], 100 * exits["radius"])

    found = [
        (f"goal {i}", f"{goal['share']:.1%} of the crowd, at {place(goal)}") for i, goal in enumerate(exits["goals"], 1)
    ]
    half, most = (
        "never" if exits[key] is None else f"by t = {exits[key]:.3g}" for key in ("half_arrived", "nine_tenths_arrived")
    )
    peak = exits["greatest_density"]
    return found + [
        ("arrived", f"half {half}, nine tenths {most} (within {exits['radius']:.2g} of a goal)"),
        (
            "densest",
            f"{peak['value']:.3g} of the crowd for each unit of area, at {place(peak)} and t = {peak['time']:.3g}",
        ),
    ]


def _serving(export: dict[str, Any]) -> list[tuple[str, str]]:
    way = f"quick, and within {export['density_error']:.1%}" if export["density"] == "quick" else "exact"
    if export.get("density_blur"):
        way = f"paths merge, so the crowd is blurred by a width of up to {export['density_blur']:.2g}"
    region = "along the crowd's paths"
    if export["trusted_error"] is not None:
        region = (
            f"{export['trusted_reach']:.2g} spreads beyond the crowd, where Φ is off by {export['trusted_error']:.1%}"
        )
    if export.get("whole_box"):
        region = "in the whole plotted box"
    wide = [("served in", "float64, since float32 cannot hold this answer")] if export.get("dtype") == "float64" else []
    return [("served density", way), ("trusted", region), *wide]


def text(report: dict[str, Any], extra: dict[str, object] | None = None) -> str:
    rows = [*lines(report), *(("warning", warning) for warning in report.get("warnings", ())), *(extra or {}).items()]
    return "\n".join(f"{label:<14} {value}" for label, value in rows)


def predictions(rows: list[dict[str, float]]) -> str:
    """Return `leave_one_out` as a table."""
    names = {"w1": "model", "w1_staying": "staying put", "w1_linear": "linear map"}
    table = [
        ["time left out", *names.values()],
        *([f"{row['time']:g}", *(f"{row[n]:.4g}" for n in names)] for row in rows),
    ]
    table.append(["mean", *(f"{sum(row[name] for row in rows) / len(rows):.4g}" for name in names)])
    body = "\n".join("".join(f"{cell:<15}" for cell in row).rstrip() for row in table)
    return f"W1 from the prediction to the snapshot left out; lower is better.\n{body}"
