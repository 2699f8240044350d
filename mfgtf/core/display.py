"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import sys
import time
from collections.abc import Callable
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

    def counter(self, stage: str) -> Callable[[float], None]:
        """Return a function that shows the share of some work that is done, once that has taken a while."""
        began = time.monotonic()
        self._close()

        def count(share: float) -> None:
            if not self.show or (now := time.monotonic()) < began + LINE_SECONDS:
                return
            if sys.stderr.isatty():
                if self._bar is None:
                    layout = "{desc} |{bar:20}| {percentage:.0f}%, {elapsed}"
                    self._bar = tqdm(desc=stage, total=1.0, bar_format=layout, file=sys.stderr)
                self._bar.update(share - self._bar.n)
            elif now >= self._due:
                self._due = now + LINE_SECONDS
                self.say(f"{stage}: {share:.0%} ({now - began:.0f} s)")

        return count

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
