"""Start the other processes of a run on this machine, and leave none of them behind."""

import os
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

LOOPBACK = "127.0.0.1"
GRACE = 10  # seconds in which a process should end by itself
POLL = 0.2
INTERFACE = "GLOO_SOCKET_IFNAME"


@contextmanager
def children(module: str, size: int, last_words: str) -> Iterator[int]:
    """Run `module` as the ranks from 1 on. Yields the port at which they look for rank 0.

    If one fails and this process does not notice, as when it waits for that one to connect, it
    prints `last_words` and exits.
    """
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    started: list[subprocess.Popen[bytes]] = []
    over = threading.Event()
    with _on_loopback():
        try:
            started.extend(_start(module, rank, size, port) for rank in range(1, size))
            threading.Thread(target=_watch, args=(started, over, last_words), daemon=True).start()
            yield port
            over.set()
            for child in started:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(GRACE)
        finally:
            over.set()
            _end(started)


def end_with_parent() -> None:
    """In a child. Its input is a pipe, which the system closes however the parent ends."""

    def wait() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _start(module: str, rank: int, size: int, port: int) -> subprocess.Popen[bytes]:
    seat = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size}
    seat_and_path = seat | {
        "MASTER_ADDR": LOOPBACK,
        "MASTER_PORT": port,
        "PYTHONPATH": os.pathsep.join(sys.path),  # the same torchda, and the user's own modules
    }
    variables = os.environ | {name: str(value) for name, value in seat_and_path.items()}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module], stdin=subprocess.PIPE, env=variables
    )


def _watch(started: list[subprocess.Popen[bytes]], over: threading.Event, last_words: str) -> None:
    while not over.wait(POLL):
        if any(child.poll() for child in started) and not over.wait(GRACE):
            print(last_words, file=sys.stderr, flush=True)
            _end(started)
            os._exit(1)  # no exception reaches a thread that waits inside gloo or NCCL


def _end(started: list[subprocess.Popen[bytes]]) -> None:
    for child in started:
        child.kill()
    for child in started:
        child.communicate()


@contextmanager
def _on_loopback() -> Iterator[None]:
    """gloo would take the address of the host's name, which need not resolve."""
    names = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    chosen = bool(names) and INTERFACE not in os.environ
    if chosen:
        os.environ[INTERFACE] = names[0]
    try:
        yield
    finally:
        if chosen:
            del os.environ[INTERFACE]
