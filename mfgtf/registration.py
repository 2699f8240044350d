"""Let Keras load our layers after a bare `import mfgtf`, whichever of the two is imported first."""

import importlib
from typing import Any

import wrapt

HOMES = {
    "Potential": "potential.networks.potential",
    "MovingPotential": "potential.networks.moving",
    "AffinePotential": "games.linear.affine",
    "DeepPotential": "potential.networks.deep",
    "GuidedPotential": "potential.networks.guided",
    "PiecewisePotential": "potential.networks.guided",
    "ConvexPotential": "clouds.maps.convex",
    "ProductPotential": "potential.networks.product",
    "DiffusedPotential": "potential.networks.diffused",
    "WayfindingPotential": "floors.shortest.wayfinding",
    "SplinePotential": "floors.shortest.spline",
    "AffineDensity": "potential.densities.affine_density",
    "QuickDensity": "potential.densities.quick_density",
    "DensityTable": "potential.densities.density_table",
    "BlurredDensity": "potential.densities.blurred_density",
    "Outskirts": "potential.served.outskirts",
    "FewSteps": "potential.densities.few_steps",
    "Coverage": "potential.served.coverage",
    "PopulationsModel": "games.populations.model",
    "FamilyModel": "games.families.model",
    "SlicedPotential": "games.families.sliced",
    "Characteristics": "potential.flow.characteristics",
    "SolutionModel": "potential.served.model",
    "GameModel": "models.model",
    "FloorModel": "floors.model",
    "CrowdedFloorModel": "floors.model",
}


def when_keras_is_imported() -> None:
    wrapt.register_post_import_hook(_register, "keras")


def _register(keras: Any) -> None:
    # The real classes cannot be imported here: one of their own modules may be what is importing Keras.
    for name in HOMES:
        keras.saving.get_custom_objects().setdefault(f"mfgtf>{name}", _stand_in(name))


def _stand_in(name: str) -> type:
    def from_config(config: dict[str, Any]) -> Any:
        return getattr(importlib.import_module(f"mfgtf.{HOMES[name]}"), name).from_config(config)

    return type(name, (), {"from_config": staticmethod(from_config)})
