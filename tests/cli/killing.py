"""Run a command in a real process, and SIGKILL it at a moment that a seed fixes.

Moments are counted in calls of torchda's functions, not in seconds, so a test meets the same ones
on any machine. A stage begins whenever one of torchda's functions, or any method, with one of the
given qualified names is called:

    stages = ["launch", "tune", "Trainer.fit"]
    lengths = run(main, words, folder, stages).calls  # unbroken
    moment = Moment("tune", random.Random(0).randrange(lengths["tune"]))
    assert run(main, other_words, folder, stages, moment).killed
"""

import contextlib
import inspect
import json
import multiprocessing.forkserver
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hydra._internal.hydra import Hydra

import torchda
from tests.cli import shortcuts
from torchda.io import plots

PACKAGE = str(Path(torchda.__file__).parent)
ROOT = Path(__file__).resolve().parents[2]
DEADLINE = 300  # seconds, so that a child that hangs fails its test
RUN, _STARTING = subprocess.run, threading.Lock()

needs_fork = pytest.mark.skipif(os.name != "posix", reason="There is no fork and no SIGKILL.")


class Moment(NamedTuple):
    """After so many calls within a stage. With 0, as the stage begins."""

    stage: str
    calls: int = 0
    signal: str = "SIGKILL"


class Outcome(NamedTuple):
    status: int
    output: str  # stdout and stderr
    calls: dict[str, int]  # in each stage that was reached, unless it was killed

    @property
    def killed(self):
        return self.status == -signal.SIGKILL


def run(main, words, cwd, stages=(), moment=None):
    """Call `main` with `words` as its arguments in a new process, in `cwd`. Pictures are blank."""
    with tempfile.TemporaryDirectory() as scratch:
        output, calls = Path(scratch, "output"), Path(scratch, "calls")
        arguments = main, [str(word) for word in words], cwd, set(stages), moment, output, calls
        status = _forked(_child, arguments, output)
        counts = json.loads(calls.read_text()) if calls.exists() else {}
        return Outcome(status, output.read_text("utf-8"), counts)


def script(words, cwd=None, check=False, **_):
    """As `subprocess.run` of `python SCRIPT …`, with its text captured, but with less to import."""
    words = [str(word) for word in words]
    if os.name != "posix":
        return RUN(words, cwd=cwd, check=check, capture_output=True, text=True)
    with tempfile.TemporaryDirectory() as scratch:
        streams = Path(scratch, "stdout"), Path(scratch, "stderr")
        status = _forked(_script, (words[1:], cwd or os.getcwd(), streams), streams[1])
        done = subprocess.CompletedProcess(words, status, *(x.read_text("utf-8") for x in streams))
    assert not (check and status), done.stderr
    return done


def warm_context():
    """Start the server that new processes are forked from, with the libraries loaded."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.cli.warm"])
    with _STARTING, contextlib.chdir(ROOT):  # the server finds the tests only in its own folder
        multiprocessing.forkserver.ensure_running()
    return context


def _forked(target, arguments, output):
    """The exit status of a new process."""
    child = warm_context().Process(target=target, args=arguments)
    child.start()
    child.join(DEADLINE)
    if child.is_alive():
        child.kill()
        pytest.fail(f"The command hangs:\n{output.read_text('utf-8')}")
    return child.exitcode


def _script(words, cwd, streams):
    os.chdir(cwd)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv, sys.path[0] = words, os.path.dirname(words[0])
    runpy.run_path(words[0], run_name="__main__")


def _blank_pictures():
    """Their numbers are still worked out, but matplotlib would take a third of a run."""
    for name, function in list(vars(plots).items()):
        if inspect.isfunction(function) and function.__annotations__.get("return") is plots.Figure:
            setattr(plots, name, lambda *_, **__: None)
    plots.render = lambda _: np.zeros((2, 2, 3), np.uint8)


def _untraced(function):
    def quicker(*arguments, **options):
        trace = sys.gettrace()
        sys.settrace(None)
        try:
            return function(*arguments, **options)
        finally:
            sys.settrace(trace)

    return quicker


def _child(main, words, cwd, stages, moment, output, calls):
    os.chdir(cwd)
    torch.set_num_threads(1)
    _blank_pictures()
    shortcuts.take()
    Hydra.compose_config = _untraced(Hydra.compose_config)  # none of that is torchda's
    stages |= {moment.stage} if moment else set()
    counts, stage = {}, None

    def count(frame, *_):
        nonlocal stage
        code = frame.f_code
        own = code.co_filename.startswith(PACKAGE)
        if code.co_qualname in stages and (own or "." in code.co_qualname):  # not `re.search`
            stage = code.co_qualname
        elif stage is None or not own:
            return
        done = counts.get(stage, 0)
        counts[stage] = done + 1
        if moment and (stage, done) == moment[:2]:
            os.kill(os.getpid(), getattr(signal, moment.signal))

    with open(output, "w", buffering=1, encoding="utf-8") as sys.stdout:
        sys.stderr, sys.argv = sys.stdout, ["command", *words]
        sys.settrace(count if stages else None)
        try:
            main()
        except Exception:
            sys.excepthook(*sys.exc_info())
            sys.exit(1)
        finally:
            sys.settrace(None)
            sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
            calls.write_text(json.dumps(counts))
