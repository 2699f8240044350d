"""Draw a run's figures and its animation. Without --out they replace the run's own, in report.html too."""

from dataclasses import dataclass
from pathlib import Path

from mfgtf.settings import check_options, option


@dataclass(frozen=True)
class Plot:
    plane: str | None = option(None, str, "Two columns, by name or by number from 0 (where most motion happens).")
    out: str | None = option(None, str, "The folder for the figures (RUN/figures).")
    animation: bool = option(True, bool, "Draw the animation too, beside PNGs.")
    format: str = option("png", ("png", "pdf", "svg"), "pdf and svg are for print, and leave report.html as it is.")

    def __post_init__(self) -> None:
        check_options(self)


USAGE = "mfgtf plot RUN [--format=png|pdf|svg] [--plane=A,B] [--out=FOLDER]"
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
    figures = plots.draw_all(scene, Path(plot.out or own.figures), plot.animation and plot.format == "png", plot.format)
    if plot.format == "png" and not plot.out:
        page.write(scene, figures, own.page)
    print(*figures, sep="\n")
