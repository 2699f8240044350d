"""Let Keras load our layers after a bare `import mfgtf`, whichever of the two is imported first."""

import importlib
from typing import Any

import wrapt

HOMES = {
    "Potential": "potential",
    "MovingPotential": "moving",
    "AffinePotential": "affine",
    "DeepPotential": "deep",
    "GuidedPotential": "guided",
    "PiecewisePotential": "guided",
    "ConvexPotential": "convex",
    "ProductPotential": "product",
    "DiffusedPotential": "diffused",
    "WayfindingPotential": "wayfinding",
    "SplinePotential": "spline",
    "AffineDensity": "densities.affine_density",
    "QuickDensity": "densities.quick_density",
    "DensityTable": "densities.density_table",
    "BlurredDensity": "densities.blurred_density",
    "Outskirts": "models.outskirts",
    "FewSteps": "densities.few_steps",
    "Coverage": "models.coverage",
    "PopulationsModel": "models.ensemble",
    "FamilyModel": "models.ensemble",
    "SlicedPotential": "sliced",
    "Characteristics": "characteristics",
    "SolutionModel": "models.model",
    "GameModel": "models.game_model",
    "FloorModel": "models.floor_model",
    "CrowdedFloorModel": "models.floor_model",
}


def when_keras_is_imported() -> None:
    wrapt.register_post_import_hook(_register, "keras")


def _register(keras: Any) -> None:
    # The real classes cannot be imported here: one of their own modules may be what is importing Keras.
    for name in HOMES:
        keras.saving.get_custom_objects().setdefault(f"mfgtf>{name}", _stand_in(name))


def _stand_in(name: str) -> type:
    def from_config(config: dict[str, Any]) -> Any:
        return getattr(importlib.import_module(f"mfgtf.layers.{HOMES[name]}"), name).from_config(config)

    return type(name, (), {"from_config": staticmethod(from_config)})
