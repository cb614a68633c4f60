"""A process that a run starts, and that never outlives it."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from gridflock_broker.errors import GridflockError

STOP_TIMEOUT_S = 5.0

_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def _die_with_parent() -> None:
    """Covers a run that is killed outright, and so cannot clean up."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def python_module(name: str, *arguments: object) -> list[str]:
    # -P keeps the user's own `random.py` or `secrets.py` out of the way.
    return [sys.executable, "-P", "-m", name, *map(str, arguments)]


class Child:
    def __init__(self, name: str, command: Sequence[str], log: Path) -> None:
        self.name, self._command, self._log = name, command, log
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("GRIDFLOCK_BROKER_")}
        self._log.parent.mkdir(exist_ok=True)
        try:
            with self._log.open("ab") as log:
                self._process = subprocess.Popen(
                    self._command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=environment,
                    # Ctrl-C goes to the run alone, which then stops its children in order.
                    start_new_session=True,
                    preexec_fn=_die_with_parent if _prctl else None,
                )
        except OSError as error:
            raise GridflockError(f"{self.name} could not be started: {error.strerror}") from None

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def last_words(self) -> str:
        """How it ended, with the last line of its log."""
        status = self._process.returncode if self._process else 0
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        lines = self._log.read_text(errors="replace").strip().splitlines()
        return f"{self.name} {how}" + (f": {lines[-1]}" if lines and status >= 0 else "")

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._wait(STOP_TIMEOUT_S)

    def set_frozen(self, frozen: bool) -> None:
        if self._process and sys.platform != "win32":
            self._process.send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def _wait(self, timeout_s: float) -> None:
        if self._process:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(max(0, timeout_s))

    @staticmethod
    def stop_all(children: Iterable["Child"]) -> None:
        """Ask them all at once, then kill any that is left."""
        running = [child for child in children if child.running]
        for child in running:
            if child._process:
                child._process.terminate()
                child.set_frozen(False)
        deadline = time.monotonic() + STOP_TIMEOUT_S
        for child in running:
            child._wait(deadline - time.monotonic())
            child.kill()
