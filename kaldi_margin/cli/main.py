"""The `kaldi-margin` program: its commands, its log and how it ends."""

import gc
import io
import logging
import os
import sys

import click

from kaldi_margin._util.errors import Error
from kaldi_margin.cli import printers, signals
from kaldi_margin.cli.commands import Command, Printer

_SETTINGS = {
    "help_option_names": ["-h", "--help"],
    "max_content_width": 100,
    # Kaldi's scripts take --num_iters for --num-iters.
    "token_normalize_func": lambda token: token.replace("_", "-"),
}

# Each with what prints its result. Those that only write files have nothing.
COMMANDS: dict[str, Printer | None] = {
    **dict.fromkeys(("prepare-data", "prepare-lang", "mkgraph", "align", "make-denlats")),
    **dict.fromkeys(("train-ml", "train-deltas", "train-lda-mllt", "train-sat")),
    **dict.fromkeys(("make-chain-tree", "align-audio", "compute-loglikes")),
    **dict.fromkeys(("run", "adapt", "demo"), printers.plain),
    **dict.fromkeys(("train", "train-nnet", "train-chain", "train-phones"), printers.plain),
    **dict.fromkeys(("compare", "decode", "decode-phones", "rescore", "train-lm"), printers.plain),
    **dict.fromkeys(("export", "update", "learn-boundaries", "report"), printers.plain),
    **{n: getattr(printers, n) for n in ("info", "plugins", "score", "transcribe", "validate")},
}


class _Program(click.Group):
    """It makes only the command that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> Command | None:
        return Command(cmd_name, COMMANDS[cmd_name]) if cmd_name in COMMANDS else None


@click.group(cls=_Program, context_settings=_SETTINGS)
@click.version_option(package_name="kaldi-margin")
def program() -> None:
    """Large-margin and discriminative training of HMM speech recognizers, with GMMs or networks.

    DATA is a Kaldi data directory, lhotse manifests, a folder of recordings, or a table of them.
    The other directories mean what they mean in Kaldi, so any step can be swapped for Kaldi's own.
    """


class _Log(logging.Handler):
    """Looks up stderr for each line, since the progress bar stands in for it while it shows."""

    def __init__(self) -> None:
        super().__init__()
        self._warnings: set[str] = set()  # The stages of a recipe meet the same faults.

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            print(message, file=sys.stderr, flush=True)
        elif message not in self._warnings:
            self._warnings.add(message)
            print(f"Warning: {message}", file=sys.stderr, flush=True)


def _run(arguments: list[str]) -> int:
    try:
        status = program.main(arguments, "kaldi-margin", standalone_mode=False)
    except Exception as error:
        if signals.received.is_set():
            raise KeyboardInterrupt from error
        raise
    sys.stdout.flush()
    return status or 0


def execute(arguments: list[str]) -> int:
    """Run one command line, and return its exit status."""
    logger, handler = logging.getLogger("kaldi_margin"), _Log()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        return _run(arguments)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        print("Interrupted. What was complete is kept.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        return 141
    except MemoryError:
        message = "out of memory"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except Error as error:
        message = str(error)
    finally:
        logger.removeHandler(handler)
    print(f"Error: {message}", file=sys.stderr)
    return 1


def main() -> None:
    signals.install()
    # The results are in UTF-8, as our files are. A file's name keeps its bytes.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    # We spread work over threads ourselves, and starting BLAS's pool takes time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes many objects that live to the end. Scanning them again and again, and
    # once more at exit, would take a fifth of a short run.
    gc.set_threshold(100_000, 20, 100)
    status = execute(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
