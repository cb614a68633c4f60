"""The 39-agent Compose stack: build time, image sizes, start-up time, memory and late ticks.

    GRIDFLOCK_BASE=$(.ci/base-image) python benchmarks/stack.py [--cold]

It needs the `test` extra and Docker, and takes down what it starts.
"""

import argparse
import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import docker as docker_package

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from compose.harness import Stack, compose_command, copy_of_checkout
from support import wait_for

STEADY_S = 60


def usage(api, container):
    """Memory in MB as `docker stats` gives it, without idle file cache, and CPU seconds so far."""
    stats = api.stats(container["Id"], stream=False, one_shot=True)
    memory = stats["memory_stats"]
    idle = memory["stats"].get("total_inactive_file", memory["stats"].get("inactive_file", 0))
    return (memory["usage"] - idle) / 1e6, stats["cpu_stats"]["cpu_usage"]["total_usage"] / 1e9


def measure(stack, api, cold):
    began = time.monotonic()
    stack.compose("build", *["--no-cache"] * cold)
    print(f"build ({'cold' if cold else 'with any cache'}): {time.monotonic() - began:.0f} s")
    base = os.environ.get("GRIDFLOCK_BASE", "debian:trixie-slim")
    images = {"base": base} | {n: f"{stack.name}-{n}" for n in ("broker", "agent", "plant")}
    for name, image in images.items():
        print(f"{name} image: {api.inspect_image(image)['Size'] / 1e6:.0f} MB")

    began = time.monotonic()
    stack.compose("up", "--detach")
    wait_for(lambda: stack.newest_rows(1), "the first tick", 600)
    print(f"from `up` to the first tick: {time.monotonic() - began:.0f} s")

    running = {name: c for name, c in stack.containers().items() if name != "setup"}
    before, began = {name: usage(api, c) for name, c in running.items()}, time.monotonic()
    time.sleep(STEADY_S)
    elapsed_s = time.monotonic() - began
    after = {name: usage(api, c) for name, c in running.items()}
    memory_mb = {name: mb for name, (mb, _) in after.items()}
    agents_mb = [mb for name, mb in memory_mb.items() if name.startswith("bus-")]
    print(f"memory after {STEADY_S} s: {sum(memory_mb.values()):.0f} MB in all")
    print(f"  an agent (median): {statistics.median(agents_mb):.0f} MB")
    for name in ("plant", "dashboard", "broker"):
        print(f"  {name}: {memory_mb[name]:.0f} MB")
    cpu_s = sum(after[name][1] - before[name][1] for name in running)
    print(f"CPU of the containers: {cpu_s / elapsed_s:.2f} cores")

    began = time.monotonic()
    stack.compose("down")
    print(f"down: {time.monotonic() - began:.0f} s")
    summary = json.loads((stack.runs()[-1] / "summary.json").read_text())
    print(f"late ticks: {summary['late_ticks']} of {summary['ticks']}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cold", action="store_true", help="build without Docker's cache")
    options = parser.parse_args()
    print(f"{' '.join(compose_command())}, {os.cpu_count()} cores")
    with (
        tempfile.TemporaryDirectory() as folder,
        Stack(copy_of_checkout(Path(folder) / "clone")) as stack,
    ):
        measure(stack, docker_package.from_env().api, options.cold)


if __name__ == "__main__":
    main()
