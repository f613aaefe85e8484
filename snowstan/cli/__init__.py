"""The command line. Each command is a module with `configure(parser)` and `run(args)`."""

import argparse
import atexit
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from snowstan import __version__
from snowstan.base.errors import InputError, SnowstanError, SnowstanWarning

COMMANDS = {
    "setup": "get CmdStan and print its folder",
    "demo": "run the whole job on the embedded simulated survey",
    "simulate": "write a simulated survey with its true parameters",
    "check": "show what was read from your files, and what was assumed",
    "fit": "fit a model to cores",
    "summary": "print a fit's main parameters and whether it can be trusted",
    "predict": "predict density at sites",
    "radar": "turn radar picks into depth, mass, and age or accumulation",
    "map": "krige a fit onto a polar stereographic grid",
    "drill": "choose where, and how deep, to drill new cores",
    "report": "gather a fit's tables and figures into one page",
    "plot": "draw a core with its fitted curve down to close-off, for a paper",
    "temperature": "estimate 10 m firn temperature from air temperature",
    "compare": "compare model variants by WAIC and PSIS-LOO",
    "crossval": "validate predictions at sites left out of the fit",
    "export": "write a folder that fits the model with plain Stan or R",
    "collect": "read CmdStan CSV files that were made elsewhere into a fit",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="snowstan", description="Snow and firn density, with uncertainty.")
    parser.add_argument("--version", action="version", version=f"snowstan {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        # Importing only the command that was asked for keeps start-up short.
        if name in argv[:1]:
            module = importlib.import_module(f"snowstan.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    from tqdm import tqdm

    tqdm.write(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if argv is None:  # Python's last search for garbage would add a third of a second
        atexit.register(gc.freeze)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", SnowstanWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            args = _parse(sys.argv[1:] if argv is None else argv)
            args.run(args)
            sys.stdout.flush()
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again on its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (SnowstanError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
