"""What the commands share, and the `lpd` console script."""

import argparse
import gc
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from lpd import __version__
from lpd.common.errors import LpdError, out_of_memory, suggest

COMMANDS = {
    "sample": "write a small simulated scan to try lpd on",
    "inspect": "say what lpd makes of a scan, and what looks wrong",
    "reconstruct": "turn a measured scan into an image",
    "prepare": "turn CT slices into a slice store",
    "run": "train a method, then test it",
    "report": "compare the runs in a folder",
    "doctor": "say what this machine will use, and check that it works",
}
_RAISING = "strict", "surrogateescape"  # ways to treat a letter that an encoding lacks


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str, epilog: str | None = None) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(f"lpd {command}", None, description, epilog, allow_abbrev=False)
        self.groups: dict[str, Any] = {}

    def group(self, title: str) -> Any:
        """`add_argument` of that part of the help. Parts stand in the order of their first use."""
        if title not in self.groups:
            self.groups[title] = self.add_argument_group(title)
        return self.groups[title].add_argument

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def log_to_terminal() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in _RAISING:
        # A file's name may have letters that the console's code page lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("lpd")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler())
    is_first_rank = os.environ.get("LOCAL_RANK", "0") == "0"
    logger.setLevel(logging.INFO if is_first_rank else logging.WARNING)
    logger.propagate = False


@contextmanager
def plain_errors() -> Iterator[None]:
    """Ends on an expected error with its message and no traceback."""
    log_to_terminal()
    # Unwinding on SIGTERM lets half-written files be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with out_of_memory("Use a smaller image, or fewer slices or views."):
            yield
        sys.stdout.flush()
    except BrokenPipeError:  # The reader has seen enough, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (LpdError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


@contextmanager
def quick_imports() -> Iterator[None]:
    """The garbage collector would walk through all of torch many times, and again at the exit."""
    if "torch" in sys.modules:  # This process is somebody else's.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main() -> None:
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in ("-h", "--help"):
        print("usage: lpd COMMAND [--help] ...\n")
        print("\n".join(f"  {name:<12} {purpose}" for name, purpose in COMMANDS.items()))
    elif command == "--version":
        print(__version__)
    elif command not in COMMANDS:
        sys.exit(
            f"error: {command} is not one of {', '.join(COMMANDS)}.{suggest(command, COMMANDS)}"
        )
    elif command == "run" and os.name == "posix":
        # Lightning starts further ranks by repeating this process's own command line.
        os.execv(sys.executable, [sys.executable, "-m", "lpd.run", *arguments])
    else:
        sys.argv = [f"lpd {command}", *arguments]
        importlib.import_module(f"lpd.{command}").main()
