"""Refuse a game that has no answer, or that no stage takes, before any time goes into it."""

import math

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import refuse, within
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import TIME, Node, degree, variable
from mfgtf.problem.model import lawful
from mfgtf.problem.model.clock import MOST_EVENTS
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.scales import PROBES, part_reading
from mfgtf.problem.points import Points

GRID_DIM, LONG_RUN_DIM, GRID_CONTROLS = 3, 4, 4
GRID_STATES = {0: 20_000, 1: 1000, 2: 100, 3: 16, 4: 4}  # joint ones, by the number of the other axes
TAILS = 0.05  # of a start without edges may lie past a bound, and is mirrored there
FAR_CONTROLS = np.array([1, 2, 1e6, 2e6])[:, None]  # in a control's unit
MOST_RELAXATIONS = 10_000  # within the horizon, each of which the judge's agents take a few steps for
NEEDS_A_GRID = {  # by the feature: what it is, and what to do instead
    "transition": ("A start or an end of the type long_run", "give a distribution and a terminal cost"),
    "lasting_turnover": ("horizon = inf with an exit", "give a finite horizon"),
    "terminal_pairs": ("A terminal interaction", "couple the agents by aggregates"),
    "tolled_turnover": ("A planner's entry, or exit at once, that reads an aggregate", "solve it as a game"),
    "tolled_density": ("A planner's cost that reads the density", "state the marginal cost in a game"),
    "edged_density": ("A density that is felt, from a start with edges", "start from a gaussian or a mixture"),
    "rough_density": (
        "A density that is felt, beside states, events, a motion that reads an interaction, or a noise matrix that "
        "varies or meets a bound,",
        "couple the agents by aggregates",
    ),
}


def fits_a_grid(game: Game) -> bool:
    few_controls = all(len(player.controls) <= GRID_CONTROLS for player in game.players)
    dim, states = len(game.space.smooth), math.prod(len(own.values) for own in game.space.states.values())
    small = dim <= (LONG_RUN_DIM if game.long_run else GRID_DIM) and states <= GRID_STATES[dim]
    return few_controls and small and not game.common


def is_linear_quadratic(game: Game) -> bool:
    return game.features <= {"long_run", "stock_prices"}


def require_sound(game: Game) -> None:
    for index in range(len(game.players)):
        player = game.players[index]
        _require_inside(game, "initial", player.initial)
        if player.events.entry:
            _require_inside(game, "entry.at", player.events.entry.at)
        lawful.require_of_the_statement(game, index)
        _require_finite(game, index)
        _require_minimum(game, index)
        _require_brakes(game, index)
    for name, rest in (("initial", game.before), ("terminal", game.after)):
        with within(f"In the long run of {name}: "):
            if rest:
                require_sound(rest)
    _require_timeless(game)
    _require_observable(game)
    if game.calibrated and len(game.parameters):
        refuse("A price in the discount or in a bound does not go with parameters. Fix those in define.")
    if game.before and not np.array_equal(game.space.ends, game.before.space.ends):
        refuse("initial.define changes the bounds, which a path and its start share. State the limit as a cost.")
    for index in set(game.prices) - set(game.calibrated):
        if not any(("level", index) in formula.reads for formula in game.formulas):
            refuse(f"Nothing reads prices.{game.statistics[index].name}, so it clears nothing. Use it in a formula.")
    steered = {("level", at) for at, own in enumerate(game.statistics) if any(f.uses("u") for f in own.formulas)}
    if game.planned and any(steered & player.counted[2].reads for player in game.players):
        refuse("A planner's terminal cost reads an aggregate of the controls, which cost nothing then. Use the state.")


def require_solvable(game: Game) -> None:
    _require_few_steps(game)
    if fits_a_grid(game) or is_linear_quadratic(game):
        return
    for feature in (feature for feature in NEEDS_A_GRID if feature in game.features):
        what, remedy = NEEDS_A_GRID[feature]
        most = LONG_RUN_DIM if game.long_run else GRID_DIM
        refuse(
            f"{what} needs a grid, which holds {most} dimensions and {GRID_CONTROLS} controls. Use fewer, or {remedy}."
        )


def _require_few_steps(game: Game) -> None:
    if game.relaxations > MOST_RELAXATIONS:
        pace = game.scales.sure_pace
        refuse(
            f"horizon is {game.horizon:g}, but agents settle within a time of about {1 / pace:.2g}, and a horizon may "
            f"be {MOST_RELAXATIONS:,} times that. Shorten it, or ask for the long run, with horizon = inf."
        )
    if game.clock.events > MOST_EVENTS:
        refuse(
            f"A formula or a series turns sharply over {MOST_EVENTS:,} times within the horizon, which is the limit. "
            "Shorten the horizon, or average over longer times."
        )


def _require_inside(game: Game, key: str, start: Distribution) -> None:
    space = game.space
    rows = start.cloud.points if isinstance(start, Points) else start.sample(4096, np.random.default_rng(0), "sobol")
    outside = (((rows < space.low) | (rows > space.high)) & ~space.periodic).mean(0)
    if outside.max() > (0 if start.bounded or isinstance(start, Points) else TAILS):
        name, (low, high) = game.names[outside.argmax()], (end[outside.argmax()] for end in (space.low, space.high))
        refuse(
            f"{outside.max():.1%} of {key} lies outside bounds.{name}, from {low:g} to {high:g}. Move the start, or "
            "widen the bounds."
        )


def _require_finite(game: Game, index: int) -> None:
    player, known = game.players[index], game.probes(index)
    keyed: list[tuple[str, Node]] = [
        *(
            (f"{'prices' if own.price_range else 'aggregates'}.{own.name}", own.means[index][1])
            for own in game.statistics
            if index in own.means
        ),
        *((f"drift.{name}", own) for name, own in zip(game.names, player.drift, strict=True)),
        *((f"noise.{name}", player.covariance(axis, axis)) for axis, name in enumerate(game.names)),
        ("running", player.running),
        *(("The cost of an exit", own.cost) for own in player.events.stops),
    ]
    for when, formulas in ((known, keyed), (known | {TIME: game.duration}, [("terminal", player.terminal)])):
        values = arrays.stacked([formula for _, formula in formulas], when, (PROBES,))
        for row, probe in np.argwhere(~np.isfinite(values))[:1]:
            key, formula = formulas[row]
            place = lawful.place_of(game, index, when, [formula], probe)
            refuse(f"{key} is not finite{place}. Make it finite there, or give bounds or a range that leave that out.")


def _require_minimum(game: Game, index: int) -> None:
    """Along a control without a bound, the cost must curve upward faster than any gain from the drift."""
    player, known = game.players[index], game.probes(index)
    for at, name in enumerate(player.controls):
        moves, shakes = ([own for own in part if ("u", at) in own.reads] for part in (player.drift, player.shocks))
        if any(("u", at) in own.reads for own in player.events.formulas):
            continue
        if not moves and not shakes and ("u", at) not in player.running.reads:
            refuse(f"Nothing reads controls.{name}. Use it in a drift or a cost, or remove it.")
        if shakes or degree(moves, "u") > 1:
            continue
        for sign in (sign for sign, end in ((-1, player.low[at]), (1, player.high[at])) if np.isinf(end)):
            values = _far_along(game, index, at, sign, player.running, known)
            with np.errstate(all="ignore"):
                near_slope, far_slope = np.diff(values, axis=0)[::2] / FAR_CONTROLS[::2]
                straight = far_slope <= near_slope + 1e-12 * np.abs(values[:2]).max(0)
                falls = (values[3] < values[2]) & (values[2] - values[3] > 1e-3 * np.abs(values[0] - values[1]))
            if (np.isneginf(values[3]) | (straight if moves else falls)).all():
                refuse(
                    f"running has no minimum over controls.{name}, which could go to {sign * np.inf}. Give it a "
                    f"cost that curves upward, such as {name}**2/2, or bounds."
                )
            if (values[3] <= values[2]).all() and (values[1] < values[0]).all():
                _require_no_free_mirror(game, index, at, sign, known)


def _require_no_free_mirror(game: Game, index: int, at: int, sign: int, known: arrays.Known) -> None:
    """More of this control always costs less. Where agents reflect, nothing then holds it back."""
    player = game.players[index]
    moved = [axis for axis, drift in enumerate(player.drift) if ("u", at) in drift.reads]
    if len(moved) != 1:
        return
    drifts = _far_along(game, index, at, sign, player.drift[axis := moved[0]], known)
    if game.mirrors[index][side := int(np.mean(drifts[3] - drifts[2]) > 0), axis] and not player.events.forced:
        name, control, end = game.names[axis], player.controls[at], (game.space.low, game.space.high)[side][axis]
        refuse(
            f"bounds.{name} has noise at {end:g}, so agents reflect there, and that gives them {name} for nothing: "
            f"they could use any amount of {control}. Put the bound where noise.{name} is zero, or bound {control}."
        )


def _far_along(game: Game, index: int, at: int, sign: int, formula: Node, known: arrays.Known) -> Array:
    """Return `[4, PROBES]`: the part of a formula that reads a control, at the `FAR_CONTROLS`."""
    name, unit = variable("u", at), game.scales.controls[index][at]
    far = known | {name: game.first_control(index)[at] + sign * unit * FAR_CONTROLS}
    return arrays.stacked([part_reading(formula, name)], far, (4, PROBES))[0]


def _require_brakes(game: Game, index: int) -> None:
    player, known = game.players[index], game.probes(index)
    for side, axis in np.argwhere(game.walls & ~game.mirrors[index]):
        end = (game.space.low, game.space.high)[side][axis]
        outward = (2 * side - 1) * arrays.evaluate([player.drift[axis]], known | {variable("x", axis): end})[0]
        if not (player.drift[axis].uses("u") or player.events.optional) and np.max(outward) > 0:
            name = game.names[axis]
            refuse(
                f"drift.{name} carries agents past its bound of {end:g}, where there is no noise and no control to "
                f"stop them. Remove bounds.{name}, and state the limit as a cost."
            )


def _require_timeless(game: Game) -> None:
    # A function is given t whether it reads it or not.
    pure = (own for own in game.formulas if not any(node.op == "call" for node in own.nodes()))
    if game.long_run and any(formula.uses("t") for formula in pure):
        refuse(
            "horizon = inf asks for what no longer changes, but a formula reads t or a series. Give a finite horizon."
        )
    for index in range(len(game.players)) if game.long_run else ():
        known, own = game.probes(index), game.players[index].formulas
        first, later = (arrays.stacked(own, known | {TIME: t}, (PROBES,)) for t in (0.0, 0.37 * game.duration))
        if not np.allclose(first, later):
            refuse("horizon = inf asks for what no longer changes, but a function reads t. Give a finite horizon.")


def _require_observable(game: Game) -> None:
    if not game.watched:
        return
    clashes = {
        "horizon = inf": game.long_run,
        'kind = "control"': game.planned,
        "a price that clears a formula without a control": game.stock_prices,
        "the density": game.uses("density"),
        "an interaction or an impact": game.pairs or len(game.stated) < game.width,
    }
    for key in (key for key, has in clashes.items() if has):
        refuse(
            f"common_noise does not go with {key}. Leave one out: under common noise, agents meet through aggregates."
        )
