"""Best responses by dynamic programming, on a lattice that is wider than the answer's and shares no node with it.

They answer the aggregates that simulated agents make. By how much the lattice's cost of the served control differs
from theirs is its own error, which counts against the answer.
"""

from collections.abc import Callable

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.models.judge.regret import Distances, Regret, is_bang_bang
from mfgtf.models.lattice import outlook, placement, refinement
from mfgtf.models.lattice.chain import Chain, Crowd
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.lattice.newton import Newton
from mfgtf.models.lattice.population import NotFinite, Population
from mfgtf.models.monte_carlo import Sample
from mfgtf.models.policies.answer import Answer, AnyAnswer
from mfgtf.models.policies.interface import Ask
from mfgtf.problem.formulas.arrays import Known

FINER = 1.7  # times the nodes, over all the axes and the times
BEYOND = np.array([0.02, 0.05, 0.1, 0.17, 0.26, 0.37, 0.5])  # widths past an open end
BATCH, FEW_POINTS = 1 << 15, 1 << 18  # the second are sooner done than compiled for
SOURCE = "dynamic programming"


def regrets(answer: AnyAnswer, sample: Sample, rng: np.random.Generator, table: Answer) -> list[Regret]:
    """The lattice is laid out after that of `table`, which is the answer itself if that is on one."""
    rival = None if table is answer.nearest else table
    try:
        return _regrets(answer, sample, rng, lattice_beside(table, FINER, BEYOND), rival)
    except NotFinite:  # out there, where nobody goes
        return _regrets(answer, sample, rng, lattice_beside(table, FINER, BEYOND[:0]), rival)


def _regrets(
    answer: AnyAnswer, sample: Sample, rng: np.random.Generator, lattice: Lattice, rival: Answer | None
) -> list[Regret]:
    game, chain = answer.game, chain_of(answer, lattice, rng)
    masses = [own.mass for own in chain.populations]
    if "roots" in chain.crowd or game.planned:
        _follow(chain)
    foreseen = chain.known(Crowd(chain.crowd | {"levels": chain.crowd["levels"].copy()}))
    for at in game.order:
        chain.crowd["levels"][:, at] = _made(chain, masses, sample, at)
    known = chain.known(chain.crowd)
    felt = foreseen if game.long_run else known
    others = _served(rival, lattice) if rival else {}
    found = [
        _regret(own, known, felt, masses[index], sample, others.get(f"control{index}"))
        for index, own in enumerate(chain.populations)
    ]
    if far := outlook.beyond(chain, rng, FINER):
        savings = np.maximum(far.saves, 0)
        pairs = zip(found, savings, strict=True)
        return [own._replace(saving=own.saving + more, sure=own.sure + more / 2) for own, more in pairs]
    return found


def chain_of(answer: AnyAnswer, lattice: Lattice, rng: np.random.Generator) -> Chain:
    """Return a chain that holds an answer's levels, controls and crowds."""
    chain, served = Chain(answer.game, lattice, Chain.starting(answer.game, rng)), _served(answer, lattice)
    chain.crowd["levels"] = served.pop("levels")
    for index, own in enumerate(chain.populations):
        own.control, own.phi, own.mass = served[f"control{index}"], served[f"phi{index}"][0], served[f"mass{index}"]
        own.eagerness = served[f"eagerness{index}"]
        own.scale = np.sqrt((own.control**2 * own.shares).mean(1).sum(1)) + 1e-6 * own.scale
    if "roots" in chain.crowd:
        chain.crowd["roots"] = chain.roots()
    chain.hold_ends()
    chain.newton = Newton.of(answer.nearest.arrays)
    return chain


def distances(own: Population, known: Known, other: Array, mass: Array) -> Distances:
    """Return those of an `other` control from the population's own, over a crowd `[T, N]`."""
    times, best = own.lattice.times, own.control
    weight = mass * (np.diff(times, append=times[-1]) / times[-1] if len(times) > 1 else np.ones(1))[:, None]
    apart, size = (other - best) ** 2, best**2
    if is_bang_bang(own.game, own.index):
        least, losses = own.hamiltonian(known), []
        for control in (other, 0 * best + own.player.idle[:, None, None]):
            own.control = control
            losses.append(0 * best + (own.hamiltonian(known) - least) ** 2)
        own.control, (apart, size) = best, losses
    return Distances((apart * weight).sum((1, 2)), np.zeros(len(best)), (size * weight).sum((1, 2)))


def _made(chain: Chain, masses: list[Array], sample: Sample, at: int) -> Array:
    """Return an aggregate as the agents make it. In the long run that is the served crowd's, plus their drift from it.

    A sample of the crowd would itself fall short of a long tail. Drift that chance explains does not count.
    """
    made = sample.levels[:, at]
    if not chain.game.long_run:
        return np.interp(chain.lattice.times, sample.times, made)
    known, served = chain.known(chain.crowd), 0.0
    for who, (weight, formula) in chain.game.statistics[at].means.items():
        served += weight * (chain.populations[who].fields([formula], known)[0] * masses[who]).sum()
    drift, chance = made[len(made) // 2 :].mean() - made[0], sample.chance * sample.spreads[:, at].mean()
    return served + drift - np.clip(drift, -chance, chance)


def _regret(own: Population, known: Known, felt: Known, mass: Array, sample: Sample, rival: Array | None) -> Regret:
    """`mass` is the served crowd, and `felt` what the sample's agents felt of it.

    In the long run the saving also counts from the stated start.
    """
    game, foretold = own.game, own.phi.copy()
    own.brake(known)
    own.evaluate(known)
    own.move(known)
    if game.long_run:
        sampled, own.mass = own.entrants(known, own.start if game.passing else mass[0]), mass
        weight, start = (
            own.presence * mass.sum() / (game.discount or 1),
            sampled + (own.start - mass) / 2 * (not game.passing),
        )
    else:
        lengths = np.diff(own.lattice.times, append=game.horizon) * np.exp(-game.discount * own.lattice.times)
        weight, start = own.mass * lengths[:, None], (sampled := own.entrants(known, own.start))
    if game.averaged:  # on which no start has any bearing
        sampled = start = 0 * start
    followed, control = own.average + np.sum(own.phi * start), own.control.copy()
    counted, average = own.cost(felt, counted=True), own.average if game.averaged else None
    # Both are measured from the served Φ, so that a long tail, which few agents sample, falls out.
    discrepancy = abs(own.average + np.sum((counted - foretold) * sampled) - sample.surprise.mean[own.index])
    off = np.abs(own.mass - mass).sum(1)[len(mass) // 8 :].mean() if game.uses("density") else 0.0
    _respond(own, known, start, [control] if rival is None else [control, rival])
    saving = float(followed - own.average - np.sum(own.phi * start))
    apart = distances(own, known, control, (own.presence if game.long_run else own.mass) * (mass > 0))
    doubt = discrepancy + sample.surprise.error[own.index] + max(-saving, 0)
    stake = _stake(own, known, weight)
    if own.events.stops:  # what staying is worth, unless that is more than the costs vary by
        leaving = np.min(own.fields([stop.cost for stop in own.events.stops], known), 0)
        stake += np.clip(np.sum((leaving - own.phi) * start), 0, sample.size)
    return Regret(max(saving, 0), doubt, saving - doubt, stake, apart, SOURCE, off, average=average)


def _respond(own: Population, known: Known, start: Array, controls: list[Array]) -> None:
    """Find the best response from each of some controls, since Howard's iteration may stop at the nearest."""
    found = []
    for control in controls:
        own.control = control.copy()
        own.brake(known)
        own.respond(known, 0.01)
        own.evaluate(known)
        found.append((own.control, own.eagerness, own.average, own.phi))
    own.control, own.eagerness, own.average, own.phi = min(found, key=lambda each: each[2] + np.sum(each[3] * start))


def _follow(chain: Chain) -> None:
    """Find the densities and the tolls that the served controls bring about on this lattice."""
    if not chain.game.long_run:
        return chain.settle(10 * refinement.TOLERANCE, 12, lambda: False, respond=False)
    change = chain.turn(chain.crowd, respond=False)
    change["levels"][:, : len(chain.game.statistics)] = change["levels"][:, chain.game.tolled_width :] = 0
    chain.crowd = Crowd({name: own + change[name] for name, own in chain.crowd.items()})
    chain.turn(chain.crowd, respond=False)


def _stake(own: Population, known: Known, weight: Array) -> float:
    """`weight` is the discounted time that the crowd spends on each node."""
    best, least, rises = own.control, own.hamiltonian(known), []
    idle = own.player.idle[:, None, None]
    for share in (0.1, 1.0):
        own.control = best + share * (idle - best)
        try:
            own.brake(known)
            rises.append((own.hamiltonian(known) - least) / share**2)
        except NotFinite:
            continue
    own.control = best
    return float((np.maximum(np.min(rises, 0), 0) * weight).sum()) if rises else 0.0


def lattice_beside(table: Answer, more: float, beyond: Array) -> Lattice:
    """Return one with so many times the nodes of a table's, which reaches some widths `beyond` its open ends."""
    game, arrays, knots = table.game, table.arrays, []
    finer = more ** (1 / max(len(game.space.smooth) + (not game.long_run), 1))
    beyond = beyond if len(game.space.smooth) <= 2 else beyond[2::4]
    for axis, (low, high) in enumerate(zip(game.space.low, game.space.high, strict=True)):
        old = arrays[f"axis{axis}"]
        new = np.interp(np.linspace(0, len(old) - 1, int(finer * len(old)) + 1), range(len(old)), old)
        knots.append(
            np.unique(np.clip(np.r_[old[0] - np.ptp(old) * beyond, new, old[-1] + np.ptp(old) * beyond], low, high))
        )
    return Lattice(game.space, knots, placement.times_of(game, int(finer * len(arrays["times"])) + 1))


def _served(answer: AnyAnswer, lattice: Lattice) -> dict[str, Array]:
    """Return the answer's levels, and each population's control, Φ and shares, on the lattice."""
    game, strategy, levels = answer.game, answer.strategy("float64"), answer.levels(lattice.times)
    found = {"levels": levels}
    points = np.concatenate(
        [np.tile(lattice.inner_nodes, len(lattice.times)), lattice.times.repeat(lattice.size)[None]]
    )
    for index in range(len(answer.game.players)):

        def asked(ask: Ask, index: int = index) -> list[Tensor]:
            eagerness = strategy.eagerness(index, ask) if game.players[index].events.optional else 0 * ask.t
            return [
                strategy.value(index, ask),
                strategy.log_density(index, ask),
                eagerness,
                strategy.control(index, ask),
            ]

        rows = _in_batches(asked, points).reshape(-1, len(lattice.times), lattice.size)
        mass = np.exp(rows[1]) * lattice.volumes
        whole = levels[:, [game.flows[index].mass]] if index in game.flows else 1
        found |= {
            f"phi{index}": rows[:1],
            f"mass{index}": whole * mass / (mass.sum(1, keepdims=True) + 1e-300),
            f"eagerness{index}": rows[2],
            f"control{index}": rows[3:],
        }
    return found


def _in_batches(asked: Callable[[Ask], list[Tensor]], points: Array) -> Array:
    kernel, count = Kernel(lambda own: tf.concat(asked(Ask(own[:-1], own[-1:])), 0)), points.shape[1]
    if count <= FEW_POINTS:
        return tf.concat(asked(Ask(*map(tf.constant, (points[:-1], points[-1:])))), 0).numpy()
    padded = np.pad(points, [(0, 0), (0, -count % BATCH)], "edge")
    batches = [tf.constant(own) for own in np.split(padded, padded.shape[1] // BATCH, 1)]
    return np.concatenate([kernel.run(own) for own in batches], 1)[:, :count]
