"""What the dashboard costs a real-time run of the 39-bus grid: CPU, memory and late ticks.

    python benchmarks/dashboard.py [--phase-s 60] [--workers N]

The download comes last, after two phases, when the report has its full number of points.
"""

import argparse
import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import psutil
import tomli_w

import gridflock


def samples(address):
    """The newest sample of each event, as a page gets them."""
    with httpx.stream("GET", f"{address}events", timeout=60) as events:
        for line in events.iter_lines():
            if line.startswith("data: ["):
                yield json.loads(line.removeprefix("data: "))[-1]


def share_of_a_core(process, work):
    cpu_s, began = sum(process.cpu_times()[:2]), time.monotonic()
    work()
    return (sum(process.cpu_times()[:2]) - cpu_s) / (time.monotonic() - began)


def measure(run, address, phase_s):
    dashboard = next(child for child in run.children() if "gridflock.dashboard" in child.cmdline())
    next(samples(address))
    idle = share_of_a_core(dashboard, lambda: time.sleep(phase_s))
    print(f"No page open: {idle:.1%} of a core, {dashboard.memory_info().rss / 1e6:.0f} MB")

    until = time.monotonic() + phase_s
    watched = share_of_a_core(
        dashboard, lambda: any(time.monotonic() > until for _ in samples(address))
    )
    print(f"One page open, without its browser: {watched:.1%} of a core")

    before, began = next(samples(address)), time.monotonic()
    archive = httpx.post(f"{address}results", json={}, timeout=60).raise_for_status().content
    took_s = time.monotonic() - began
    time.sleep(1)
    late = next(samples(address))["late_ticks"] - before["late_ticks"]
    print(f"Download: {len(archive) / 1e6:.1f} MB in {took_s:.1f} s, with {late} late ticks")
    print(f"Before it: {before['late_ticks']} late ticks in {before['time_s']:.0f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phase-s", type=float, default=60)
    parser.add_argument("--workers")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scenario, log = Path(folder) / "grid.toml", Path(folder) / "log"
        scenario.write_text(tomli_w.dumps(gridflock.load_scenario() | {"duration_s": 3600}))
        command = [sys.executable, "-m", "gridflock", "run", scenario]
        command += ["--workers", options.workers] if options.workers else []
        with log.open("w") as output:
            run = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=output)
        try:
            deadline = time.monotonic() + 120
            while not (address := re.search(r"(http://\S+)\n", log.read_text())):
                if time.monotonic() > deadline:
                    sys.exit(f"waited 120 s for the dashboard's address:\n{log.read_text()}")
                time.sleep(0.2)
            measure(run, address[1], options.phase_s)
        finally:
            run.send_signal(signal.SIGINT)
            run.wait(60)


if __name__ == "__main__":
    main()
