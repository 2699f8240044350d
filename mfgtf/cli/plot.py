"""Draw a run's figures and its animation. Without --out they replace the run's own, in report.html too."""

from dataclasses import dataclass
from pathlib import Path

from mfgtf.settings import option


@dataclass(frozen=True)
class Plot:
    plane: str | None = option(None, str, "Two columns, by name or by number from 0 (where most motion happens).")
    out: str | None = option(None, str, "The folder for the figures (RUN/figures).")
    animation: bool = option(True, bool, "Draw the animation too.")


USAGE = "mfgtf plot RUN [--plane=A,B] [--out=FOLDER]"
OPTIONS = (Plot,)


def run(folder: str, plot: Plot) -> None:
    from mfgtf.cli import runs
    from mfgtf.grid.answer import GridAnswer
    from mfgtf.io.files.run_folder import RunFolder

    own = RunFolder(Path(folder))
    own.require_finished()
    answer = GridAnswer.read(own) if own.grid.exists() else runs.load(folder)
    from mfgtf.serve.figures import page, plots
    from mfgtf.serve.figures.scene import Scene

    axes = plot.plane.split(",") if plot.plane else None
    scene = Scene(answer, axes) if isinstance(answer, GridAnswer) else answer.scene(axes)
    figures = plots.draw_all(scene, Path(plot.out or own.figures), plot.animation)
    if not plot.out:
        page.write(scene, figures, own.page)
    print(*figures, sep="\n")
