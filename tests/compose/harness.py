"""Drives a real stack with whichever Compose is installed. Also used by benchmarks/stack.py."""

import contextlib
import csv
import functools
import json
import os
import secrets
import shutil
import subprocess
from pathlib import Path

from support import cli, free_port, wait_for

CHECKOUT = Path(__file__).parents[2]


@functools.cache
def compose_command():
    for command in (["docker", "compose"], ["docker-compose"]):
        with contextlib.suppress(OSError):
            if not subprocess.run([*command, "version"], capture_output=True).returncode:
                return command
    return None


def copy_of_checkout(folder):
    """What `docker compose up` reads of a fresh clone."""
    folder.mkdir()
    for name in ("agent", "broker", "gridflock", "plant"):
        shutil.copytree(CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("*.pyc"))
    for pattern in ("docker-compose.yml", ".dockerignore", "pyproject.toml", "LICENSE*"):
        for file in CHECKOUT.glob(pattern):
            shutil.copy(file, folder)
    return folder


def docker(*arguments, check=True):
    done = subprocess.run(["docker", *arguments], capture_output=True, text=True, timeout=300)
    assert not (check and done.returncode), done.stderr
    return done.stdout


class Stack:
    """Has its own project name and port, so it leaves any other stack alone."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.name = f"gridflock-test-{secrets.token_hex(3)}"
        self._own = ["--filter", f"label=com.docker.compose.project={self.name}"]
        self._settings = {
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_HTTP_TIMEOUT": "600",
            "GRIDFLOCK_PORT": str(self.port),
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.compose("down", "--volumes")
        finally:
            images = [f"{self.name}-{part}" for part in ("agent", "broker", "plant")]
            # The layers stay as the build cache.
            docker("rmi", "--no-prune", *images, check=False)

    def compose(self, *arguments):
        done = subprocess.run(
            [*compose_command(), *arguments],
            cwd=self.folder,
            env=os.environ | self._settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1800,
        )
        assert done.returncode == 0, done.stdout[-5000:]
        return done.stdout

    def fault(self, *arguments, status=0):
        done = cli("fault", *arguments, env=os.environ | self._settings)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def containers(self):
        """Docker's details, by service."""
        ids = docker("ps", "--all", "--quiet", *self._own).split()
        found = json.loads(docker("inspect", *ids)) if ids else []
        return {c["Config"]["Labels"]["com.docker.compose.service"]: c for c in found}

    def leftovers(self):
        kinds = (["ps", "--all"], ["network", "ls"], ["volume", "ls"])
        return [item for kind in kinds for item in docker(*kind, "--quiet", *self._own).split()]

    def runs(self):
        return sorted(path.parent for path in self.folder.glob("runs/compose/*/timeseries.csv"))

    def newest_rows(self, count):
        """Of the newest run, as it is being written."""
        runs = self.runs()
        lines = (runs[-1] / "timeseries.csv").read_text().split("\n")[:-1] if runs else []
        rows = csv.DictReader(lines[:1] + lines[1:][-count:])
        return [{key: float(cell or "nan") for key, cell in row.items()} for row in rows]

    def await_loads(self, loads_mw, what, timeout_s=300):
        """For a whole second from now on: 60 Hz within 1 mHz, and these loads within 0.4 MW."""
        since_s = max((row["time_s"] for row in self.newest_rows(1)), default=0)

        def holds(row):
            errors_mw = [abs(row[f"load_mw.{bus}"] - mw) for bus, mw in loads_mw.items()]
            in_bands = abs(row["frequency_hz"] - 60) <= 1e-3 and max(errors_mw) <= 0.4
            return in_bands and row["time_s"] > since_s

        def settled():
            rows = self.newest_rows(20)
            return len(rows) == 20 and all(map(holds, rows))

        wait_for(settled, what, timeout_s)

    def await_health(self):
        def healthy():
            states = [c["State"] for name, c in self.containers().items() if name != "setup"]
            return all(state["Health"]["Status"] == "healthy" for state in states)

        wait_for(healthy, "every container to be healthy", 300)
