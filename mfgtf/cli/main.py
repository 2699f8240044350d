"""Pick the command, and turn every expected failure into one line."""

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mfgtf.cli import flags, tuning
from mfgtf.errors import InputError, SolverError, suggestion
from mfgtf.io.files.versions import PACKAGE

COMMANDS = {
    "train": "solve a problem, and write a run folder",
    "evaluate": "score a run again",
    "query": "answer a table of points",
    "export": "publish a run as the next version under a serving folder",
    "plot": "draw a run's figures and its animation",
    "grid": "solve a problem in one or two dimensions on a grid",
}
FAILED, BAD_INPUT = 1, 2


class _Terminated(KeyboardInterrupt):
    pass


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `mfgtf`, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    tuning.apply()
    warnings.showwarning = _show_warning
    signal.signal(signal.SIGTERM, _terminate)
    try:
        _dispatch(words)
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except SolverError as error:
        return _fail(str(error), FAILED)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return _fail(f"{error.filename or 'A file'}: {error.strerror or error}. Check the path and the disk.", FAILED)
    except MemoryError:
        return _fail("Out of memory. Use fewer agents, rows or dimensions.", FAILED)
    except KeyboardInterrupt as stop:
        advice = " Repeat the command to resume." if words[0] == "train" else ""
        return _fail(f"Stopped.{advice}", 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT))
    except Exception as error:
        tensorflow = sys.modules.get("tensorflow")
        if not tensorflow or not isinstance(error, tensorflow.errors.OpError):
            raise
        reason = [line for line in error.message.splitlines() if line.strip() and "[[" not in line][-1]
        return _fail(f"TensorFlow failed ({type(error).__name__}): {reason[:300]} Any checkpoint is kept.", FAILED)
    return 0


def _dispatch(words: list[str]) -> None:
    if words[:1] == ["--version"]:
        print(f"mfgtf {PACKAGE}")
        return
    if not words or words[0] in ("-h", "--help", "help"):
        listing = "\n".join(f"  {name:<10}{text}" for name, text in COMMANDS.items())
        print(f"usage: mfgtf COMMAND [FLAGS]\n\n{listing}\n\n`mfgtf COMMAND --help` lists a command's flags.")
        return
    name, *rest = words
    if name not in COMMANDS:
        raise InputError(f"{name} is not a command. {suggestion(name, COMMANDS)}")
    command = importlib.import_module(f"mfgtf.cli.{name}")
    if {"-h", "--help", "--helpfull", "--helpshort"} & set(rest):
        print(f"usage: {command.USAGE}\n\n{command.__doc__}\n\n{flags.describe(command.OPTIONS)}")
        return
    positional, options = flags.parse(rest, command.OPTIONS)
    wanted = int(command.USAGE.split()[2] == "RUN")
    if len(positional) != wanted:
        fault = f"{positional[wanted]} is not expected" if len(positional) > wanted else "The run folder is missing"
        raise InputError(f"{fault}. Use: {command.USAGE.splitlines()[0]}")
    command.run(*positional, *options)


def _show_warning(message: Any, category: type[Warning], filename: str, *_: Any, **__: Any) -> None:
    if category is UserWarning and f"{os.sep}mfgtf{os.sep}" in filename.rpartition("site-packages")[2]:
        print(f"note: {_printable(str(message))}", file=sys.stderr)


def _terminate(*_: Any) -> None:
    raise _Terminated


def _printable(text: str) -> str:
    """Return one line, in which a file's own text cannot drive the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _fail(message: str, status: int) -> int:
    print(f"mfgtf: {_printable(message)}", file=sys.stderr)
    return status
