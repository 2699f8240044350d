"""Give one photograph the colours of another, by transporting its pixels in RGB.

The photographs come with scikit-learn, under CC BY 2.0: the temple by danielbuechele, the flower by vultilion.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image

import mfgtf


def main(picture: Path, pixels: int = 5000, **settings: Any) -> dict[str, float]:
    temple, flower = (load_sample_image(name)[::2, ::2] for name in ("china.jpg", "flower.jpg"))
    rng = np.random.default_rng(0)
    source, target = (
        mfgtf.Points(rng.choice(image.reshape(-1, 3), pixels), columns="rgb") for image in (temple, flower)
    )
    solution = mfgtf.solve(mfgtf.Problem(source, terminal=[mfgtf.KL(target)]), **settings)
    recoloured = solution.transport(temple.reshape(-1, 3)).position.reshape(temple.shape)

    figure = Figure(figsize=(9, 2.3), layout="constrained")
    images = {"source": temple, "target's colours": flower, "transported": recoloured.clip(0, 255).astype(np.uint8)}
    for axis, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axis.imshow(image)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)
    return solution.report["match"]


if __name__ == "__main__":
    print(main(Path("colour_transfer.jpg"), progress=True, max_minutes=2))
