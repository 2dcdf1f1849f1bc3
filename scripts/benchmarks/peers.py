"""The peers' environments: finding a Python, installing once, and running a worker."""

import os
import shutil
import site
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .exchange import read_timing, write_job

PACKAGE = Path(__file__).resolve().parent
DEFAULT_FOLDER = PACKAGE.parents[1] / ".peers"
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class PeerError(Exception):
    """A peer cannot be installed or run. The other rows go on without it."""


@dataclass(frozen=True)
class Peer:
    name: str
    requirements: list[str]  # each pinned, as name==version
    batched: bool
    python_version: str | None = None
    python: str | None = None
    environment: dict[str, Any] = field(default_factory=dict)  # variables set for its worker
    # Run on this Python and this PyTorch, whatever it declares, and install `requirements` alone.
    shares_packages: bool = False


def execute(*command: str | Path, **options: Any) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        **options,
    )


def ask(*command: str | Path) -> str | None:
    """What a quick command prints, or None if it is missing, fails or hangs."""
    try:
        done = execute(*command, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.strip() if done.returncode == 0 else None


def last_words(done: subprocess.CompletedProcess[str]) -> str:
    lines = (done.stderr.strip() or done.stdout.strip()).splitlines()
    # pip follows its errors with notices about itself.
    errors = [line for line in lines if line.startswith("ERROR")] or lines
    return (errors[-1] if errors else f"exit status {done.returncode}").rstrip(".")


def works(python: str | Path, version: str | None) -> bool:
    """Whether it starts and has this major.minor version. A pyenv shim may do neither."""
    found = ask(python, "-c", "import sys; print(*sys.version_info[:2], sep='.')")
    return found is not None and version in (None, found)


def candidates(version: str | None) -> Iterator[str]:
    yield sys.executable
    for folder in os.get_exec_path():
        if found := shutil.which(f"python{version}", path=folder):
            yield found
    if root := ask("pyenv", "root"):
        yield from map(str, sorted(Path(root).glob(f"versions/{version}*/bin/python")))
    if found := ask("uv", "python", "find", str(version)):
        yield found
    if found := ask("py", f"-{version}", "-c", "import sys; print(sys.executable)"):
        yield found


def find_python(peer: Peer) -> str:
    setting = f"suite.peers.{peer.name}.python"
    wanted = f"Python {peer.python_version or 3}"
    if peer.python is not None:
        python = os.path.expanduser(str(peer.python))
        if not works(python, peer.python_version):
            raise PeerError(f"{setting}={peer.python} is not a working {wanted}.")
        return python
    for python in candidates(peer.python_version):
        if works(python, peer.python_version):
            return python
    raise PeerError(
        f"It needs {wanted}, and none that works is on PATH or known to pyenv or uv. "
        f"Install one, or name it with {setting}=PATH."
    )


def is_installed(python: Path, peer: Peer) -> bool:
    names = [requirement.partition("==")[0] for requirement in peer.requirements]
    program = (
        "import sys; from importlib.metadata import version; "
        "print(*(name + '==' + version(name) for name in sys.argv[1:]))"
    )
    return ask(python, "-I", "-c", program, *names) == " ".join(peer.requirements)


def share_packages(python: Path) -> None:
    """Let another environment of this Python import our packages, after its own."""
    theirs = ask(python, "-I", "-c", "import sysconfig; print(sysconfig.get_path('purelib'))")
    if theirs is None:
        raise PeerError(f"{python} does not say where its packages are.")
    ours = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
    Path(theirs, "shared.pth").write_text("\n".join(ours + site.getsitepackages()) + "\n")


def prepare(peer: Peer, folder: Path, announce: Callable[[str], None]) -> Path:
    """The interpreter of the peer's environment, which is built unless it is there already."""
    home = folder / peer.name
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    flags = []
    if peer.shares_packages:
        peer = replace(peer, python_version="{}.{}".format(*sys.version_info))
        flags = ["--no-deps", "--ignore-requires-python"]

    if not os.path.exists(home):
        done = execute(find_python(peer), "-m", "venv", home)
        if done.returncode:
            shutil.rmtree(home, ignore_errors=True)
            raise PeerError(f"Making {home} failed: {last_words(done)}.")
    elif not works(python, peer.python_version):
        raise PeerError(f"{home} is not a usable environment. Delete it and run again.")
    if peer.shares_packages:
        share_packages(python)
    if is_installed(python, peer):
        return python

    announce(f"Installing {' '.join(peer.requirements)} in {home} (once; it may take minutes)")
    done = execute(python, "-I", "-m", "pip", "install", *flags, *peer.requirements)
    if done.returncode:
        log = home / "install.log"
        log.write_text(done.stdout + done.stderr, encoding="utf-8")
        raise PeerError(f"Installing it failed: {last_words(done)}. The whole log is {log}.")
    return python


@dataclass(frozen=True)
class Worker:
    """A side's program, with its interpreter or the reason why it has none."""

    peer: Peer
    python: Path | None
    problem: str | None = None

    def with_threads(self, threads: int) -> "Worker":
        environment = dict.fromkeys(THREAD_VARIABLES, threads) | self.peer.environment
        return replace(self, peer=replace(self.peer, environment=environment))

    def run(self, job: Any, **arrays: Any) -> dict[str, Any]:
        """The fields of the job's timing, measured in a new process."""
        if self.python is None:
            raise PeerError(self.problem)
        module = f"{PACKAGE.name}.workers.{self.peer.name}_worker"
        variables = {name: str(value) for name, value in self.peer.environment.items()}
        environment = os.environ | variables | {"PYTHONPATH": str(PACKAGE.parent)}
        with tempfile.TemporaryDirectory() as folder:
            write_job(Path(folder), job, arrays)
            done = execute(self.python, "-m", module, folder, cwd=folder, env=environment)
            if done.returncode:
                raise PeerError(f"Its worker failed: {last_words(done)}.")
            return read_timing(Path(folder))


def own_worker(name: str) -> Worker:
    """One of torchda's programs, which runs in this environment."""
    return Worker(Peer(name, [], batched=False), Path(sys.executable))
