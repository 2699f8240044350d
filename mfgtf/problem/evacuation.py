"""People who leave a floor as soon as they can, through doors of a limited capacity."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.errors import InputError, refuse
from mfgtf.problem.domain import Confined, Domain
from mfgtf.problem.external import as_distribution
from mfgtf.problem.features import EVACUATION_KEYS
from mfgtf.problem.geometry import exits as doors
from mfgtf.problem.geometry import features
from mfgtf.problem.problem import Problem

NEEDED = ("domain", "horizon", "max_speed", *EVACUATION_KEYS)
SAMPLES = 8192
EVERYONE = 0.995  # the share of the people who are out when a floor counts as empty


class Evacuation(Problem):
    """What `Problem` gives for `people`, `exits` and `jam_density`.

    A person's top speed is max_speed × (1 − density / jam_density), and their cost is their time to get out. Densities
    are people for each unit of area. The `horizon` is only a limit.
    """

    domain: Domain
    initial: Confined

    precedence = 3

    @staticmethod
    def claims(terms: list[Any], options: Mapping[str, Any]) -> bool:
        return any(options.get(key) is not None for key in EVACUATION_KEYS)

    def __init__(self, initial: Any, running: Any = (), terminal: Any = (), **options: Any) -> None:
        given = {
            key: value
            for key, value in options.items()
            if value is not None and not (key == "parameters" and not value)
        }
        for key in (key for key in NEEDED if key not in given):
            raise InputError(f"{key} is missing. An evacuation needs {', '.join(NEEDED[:-1])} and {NEEDED[-1]}.")
        terms = [role for role, own in (("running", running), ("terminal", terminal)) if own]
        for key in [
            *terms,
            *sorted(given.keys() - {*NEEDED, "columns", "domain_axes", "kind"}),
            *(["kind"] if given.get("kind", "game") != "game" else []),
        ]:
            raise InputError(
                f"An evacuation takes no {key}: each person minimises their own time to get out. Leave it out."
            )
        start = as_distribution("initial", initial.whole if isinstance(initial, Confined) else initial)
        if start.dim != 2 or list(given.get("domain_axes", (0, 1))) != [0, 1]:
            raise InputError(
                f"An evacuation has the floor's two axes alone, and initial has {start.dim}. Give those two."
            )
        self.people, self.jam_density, self.max_speed, self.horizon = (
            checks.positive(key, given[key]) for key in ("people", "jam_density", "max_speed", "horizon")
        )
        self.dim, self.kind, self.diffusion, self.transport_weight = 2, "game", 0.0, np.eye(2)
        self.proposal = self.drift = self.steering = None
        self.running, self.terminal = [], []
        self.columns = [str(name) for name in given.get("columns") or getattr(start, "columns", None) or ()]
        checks.entries("columns", len(self.columns) or 2, 2)
        floor = given["domain"]
        self.domain = Domain(floor.region if isinstance(floor, Domain) else floor, None, 2)
        self.initial = Confined(start.as_start() if hasattr(start, "as_start") else start, self.domain)
        self.exits = doors.on_outline(self.domain.region.shape, given["exits"])
        self._require_possible()

    @property
    def task(self) -> str:
        return "evacuation"

    @property
    def arrival(self) -> bool:
        return False

    @property
    def capacity(self) -> float:
        """The people that a unit of a door's width passes in a unit of time, at most."""
        return self.max_speed * self.jam_density / 4

    def describe(self) -> dict[str, Any]:
        import shapely

        return {
            "dim": 2,
            "horizon": self.horizon,
            "people": self.people,
            "initial": self.initial.describe(),
            "domain": self.domain.describe() | {"exits": shapely.to_wkt(shapely.MultiLineString(self.exits), -1)},
            "transport": {"max_speed": self.max_speed, "jam_density": self.jam_density},
        } | ({"columns": self.columns} if self.columns else {})

    def _require_possible(self) -> None:
        import shapely

        region, size = self.domain.region, features.extent(self.domain.region.shape)
        starts = self.initial.sample(SAMPLES, np.random.default_rng(0), "sobol")
        rooms = region.room(starts)
        open_rooms = region.room(np.array([own.representative_point().coords[0] for own in self.exits]))
        for room in set(rooms) - set(open_rooms):
            refuse(
                f"{np.mean(rooms == room):.1%} of the people start in the room at "
                f"{features.place(np.median(starts[rooms == room], 0), size)}, which has no way out. Add a door, or an "
                "exit."
            )
        densities = self.people * np.exp(self.initial.whole.log_density_at(starts)) / self.initial.mass
        if densities.max() > 1.01 * self.jam_density:
            refuse(
                f"The start is denser than a jam: {densities.max():.3g} people for each unit of area at "
                f"{features.place(starts[densities.argmax()], size)}, and jam_density is {self.jam_density:g}. Spread "
                "initial out, or give fewer people."
            )
        if (least := self.people / (self.capacity * sum(own.length for own in self.exits))) > self.horizon:
            refuse(self.too_short(f"even with every exit full throughout, that takes {least:.3g}"))
        distance = np.quantile(shapely.distance(shapely.MultiLineString(self.exits), shapely.points(starts)), EVERYONE)
        if distance > self.max_speed * self.horizon:
            walk = (
                f"some start {distance:.4g} from every exit, which takes {distance / self.max_speed:.4g} at max_speed"
            )
            refuse(f"{self.too_short(walk)} Or is the plan in other units than max_speed, such as millimetres?")

    def too_short(self, reason: str) -> str:
        return f"horizon is {self.horizon:g}, which is too short for everyone to get out: {reason}. Give a longer one."
