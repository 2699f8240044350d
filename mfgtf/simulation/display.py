"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import sys
import time
from typing import Any

from tqdm import tqdm

LINE_SECONDS = 2.0


class Display:
    def __init__(self, show: bool) -> None:
        self.show, self._due, self._prefix = show, 0.0, ""
        self._bar: Any = None

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def say(self, text: str) -> None:
        self._close()
        if self.show:
            print(text, file=sys.stderr, flush=True)

    def begin(self, iteration: int, most: int, stage: str = "Training") -> None:
        self._close()
        self._prefix = "" if stage == "Training" else f"{stage}, "
        if self.show and sys.stderr.isatty():
            layout = "{desc} |{bar:20}| {n_fmt} of at most {total_fmt} iterations, {elapsed}{postfix}"
            self._bar = tqdm(desc=stage, total=max(most, 1), initial=iteration, bar_format=layout, file=sys.stderr)

    def update(self, iteration: int, text: str, seconds: float) -> None:
        if self._bar is not None:
            self._bar.n = iteration
            self._bar.set_postfix_str(text)
        elif time.monotonic() >= self._due:
            self._due = time.monotonic() + LINE_SECONDS
            self.say(f"{self._prefix}iteration {iteration}: {text} ({seconds:.0f} s)")

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
