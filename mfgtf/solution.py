"""The names that earlier releases' pickles hold. Nothing else imports this."""

import sys
from typing import Any

from mfgtf.serve.solution import Solution, unpickled
from mfgtf.solver import product_of

Populated = Parametrised = GameSolution = Floored = Evacuated = Solution
sys.modules.update({f"{__name__}.{old}": sys.modules[__name__] for old in ("single", "several", "general", "floored")})


def _unpickled(archive: bytes, settings: Any, report: Any, history: Any, kind: Any = None) -> Solution:
    return unpickled(archive, settings, report, history, product_of)
