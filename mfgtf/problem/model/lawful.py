"""Refuse a jump, an exit or an entry that breaks the game's own rules, wherever agents are found to be."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import refuse
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import Node, apply, substituted, variable
from mfgtf.problem.model import scales
from mfgtf.problem.model.events import Jump
from mfgtf.problem.model.game import Game

ROUNDING = 1e-6  # of a length, or of one event in the duration
UNSETTLED = 0.01  # of that, for a rate that reads the crowd, which is only so accurate
TRIED = 8  # values of the draws


def require_of_the_statement(game: Game, index: int) -> None:
    """Try the start in every state, on what depends neither on a control nor on the crowd."""
    events, known = game.players[index].events, game.probes(index)
    rng = np.random.default_rng(0)
    known |= {variable("x", axis): rng.choice(own.values, scales.PROBES) for axis, own in game.space.states.items()}
    require_at(game, index, known, ("u", "level", "density", "pair"))
    if game.watched and events:
        refuse("common_noise does not go with jump, exit or entry. Leave one out.")
    if events.open and (game.pairs or len(game.stated) < len(game.statistics)):
        refuse("An interaction or an impact does not go with exit or entry. Use aggregates, or the density.")
    if events.entry and game.planned and events.entry.rate.uses("phi", "leaving"):
        refuse(
            'With kind = "control", entry.rate may not read phi, and may read leaving only as a multiple. State the '
            "planner's choice of newcomers as a jump from a state of waiting."
        )
    if game.averaged and events.open:
        refuse(
            "horizon = inf without a discount asks for the average cost of agents who stay for ever. Give a discount."
        )
    if game.long_run and events.exits and not events.entry and not game.passing:
        refuse(
            "exit takes agents away and nobody arrives, so in the long run the crowd dies out. Add an entry, such as "
            'one with rate = "leaving", or give a finite horizon.'
        )
    if game.long_run and events.entry and not events.exits:
        refuse("entry brings agents and nobody leaves, so in the long run the crowd grows for ever. Add an exit.")


def require_at(game: Game, index: int, known: arrays.Known, unknown: tuple[str, ...] = ()) -> None:
    """`known` has some agents. Formulas that read an `unknown` kind of variable are passed over."""
    events, shape = game.players[index].events, np.shape(known[variable("x")])
    rates = dict(events.rates)
    if events.entry:
        flows = game.flows[index]
        arriving, leaving, phi = (variable("level", at) for at in (flows.arriving, flows.leaving, flows.phi))
        (rate,) = substituted([events.entry.rate], {variable("leaving"): leaving, variable("phi"): phi})
        if events.entry.rate.uses("phi"):  # which it may be so steep in that only the rate that was found is sure
            rate = apply("where", apply("<", 0, arriving), arriving, rate)
        rates["entry.rate"] = rate + events.entry.replacing * leaving
    for key, rate in rates.items():
        if not rate.uses(*unknown):
            values = arrays.stacked([rate], known, shape)[0]
            for at in np.flatnonzero(~(values * game.duration >= -(UNSETTLED if rate.uses("level") else ROUNDING)))[:1]:
                refuse(
                    f"{key} is {values[at]:.4g}{place_of(game, index, known, [rate], at)}. Give a rate of zero or "
                    "more, as max(0, ...) is."
                )
    for jump in events.jumps:
        if not any(own.uses(*unknown) for own in (jump.rate, *jump.to)):
            _require_landings(game, index, jump, known, arrays.stacked([jump.rate], known, shape)[0] > 0)


def _require_landings(game: Game, index: int, jump: Jump, known: arrays.Known, jumping: Array) -> None:
    space = game.space
    for _, to in jump.landings(TRIED):
        ends = arrays.stacked(to, known, jumping.shape).T
        slack = ROUNDING * game.scales.lengths
        slack[list(space.states)] = [own.slack for own in space.states.values()]
        off = ~(np.abs(space.folded_rows(ends) - ends) <= slack) & ~space.periodic & jumping[:, None]
        for at, axis in np.argwhere(off)[:1]:
            name, place = game.names[axis], place_of(game, index, known, [to[axis]], at)
            if axis in space.states:
                fault = f"which is none of its values, {', '.join(space.states[axis].labels[:12])}"
            else:
                fault = f"which is outside its bounds, from {space.low[axis]:g} to {space.high[axis]:g}"
            refuse(f"{jump.key}.to.{name} is {ends[at, axis]:.6g}{place}, {fault}. Correct it, or give no rate there.")


def place_of(game: Game, index: int, known: arrays.Known, formulas: list[Node], at: int) -> str:
    """Say what some formulas read at one of the `known` agents."""
    names = {"x": game.names, "u": game.players[index].controls, "t": ["t"]}
    names["level"] = [own.name for own in game.statistics]
    read = sorted({pair for own in formulas for pair in own.reads if pair[1] < len(names.get(pair[0], ()))})[::-1][:8]
    shape = np.shape(known[variable("x")])
    values = [
        f"{names[kind][own]} = {np.broadcast_to(known[variable(kind, own)], shape)[at]:.4g}" for kind, own in read
    ]
    return f" at {', '.join(values)}" if values else ""
