"""The entry point: from the words typed to an exit status."""

import gc
import os
import sys
import time
from collections.abc import Sequence

from ift.cli import finished
from ift.cli.arguments import Arguments, parse
from ift.cli.job import BAD_INPUT, INTERRUPTED, checked, guarded, run_job
from ift.cli.usage import usage
from ift.errors import InferenceError, InputError

CLOSED_PIPE = 141  # as a shell reports that signal


def main() -> int:
    """`run_command`, in a process that is ours to tune."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal without β or accents must not end a run
            stream.reconfigure(errors="replace")
    # The matrices are small, and one thread gives the same last digits under every launcher.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects that live to the end. Searching them for garbage, again and again and
    # then at exit, would take a quarter of a short run.
    gc.set_threshold(100_000, 20, 20)
    try:
        status = run_command(sys.argv[1:])
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # a reader such as `head` has gone; the files were written before the printing
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    finally:
        gc.freeze()


def run_command(words: Sequence[str]) -> int:
    started = time.perf_counter()
    try:
        arguments = parse(words)
        if "help" in arguments.flags or not words:
            print(usage())
            return 0 if words else BAD_INPUT
        if "version" in arguments.flags:
            from importlib.metadata import version

            print("ift", version("ift"))
            return 0
        return _from_runs(arguments) if finished.wanted(arguments) else _run(arguments, started)
    except InputError as error:
        print(f"ift-run: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt as interrupt:
        cause = interrupt.__cause__
        why = f" {cause}" if isinstance(cause, InputError | InferenceError) else ""
        print(f"ift-run: interrupted.{why}", file=sys.stderr)
        return INTERRUPTED


def _from_runs(arguments: Arguments) -> int:
    outcome = guarded(lambda: finished.run(arguments))
    if outcome.exit_status:
        print(f"ift-run: {outcome.message}", file=sys.stderr)
    return outcome.exit_status


def _run(arguments: Arguments, started: float) -> int:
    from ift.cli.composing import composed, hydra_started, options_of

    with hydra_started():
        if "sweep" not in arguments.flags:
            config = composed(arguments.values, arguments.hydra)
            if config.hydra.mode is None or config.hydra.mode.name != "MULTIRUN":
                if any(word.lstrip("+").startswith("hydra/launcher=") for word in arguments.hydra):
                    raise InputError("hydra/launcher starts the runs of a sweep. Add -m.")
                options = options_of(config, arguments.values)
                if arguments.out is not None:
                    options["out"] = arguments.out
                return _single(options, "show" in arguments.flags, started)
        from ift.cli.sweep import sweep

        return sweep(arguments)


def _single(options: dict, show: bool, started: float) -> int:
    if show:
        import yaml

        sources, settings = checked(options)
        print(yaml.safe_dump(sources | settings.options(), sort_keys=False, allow_unicode=True), end="")
        return 0
    outcome = run_job(options, started=started, talk=True)
    if outcome.exit_status:
        print(f"ift-run: {outcome.message}", file=sys.stderr)
    return outcome.exit_status
