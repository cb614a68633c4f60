"""`python -m gridflock_agent`: the agent process, for hosts that have nothing else of gridflock."""

import argparse
import asyncio
import contextlib
import logging
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from gridflock_agent.config import BusConfig
from gridflock_agent.shell import Agent
from gridflock_broker.access import Access
from gridflock_broker.errors import GridflockError
from gridflock_broker.faults import AgentFaults
from gridflock_broker.messages import Command, Exchange, Measurement, Setup, Status, codec


def preload() -> None:
    """Do ahead of time the work that every agent would otherwise repeat."""
    for message in (Setup, Measurement, Command, Exchange, Status):
        codec(message)
    for model in (Access, AgentFaults, BusConfig):
        model.model_rebuild()


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="gridflock agent",
        description="Run the agent of one bus. The plant sends it that bus's data.",
    )
    parser.add_argument(
        "access",
        nargs="+",
        type=Path,
        metavar="ACCESS_FILE",
        help="the bus, its broker and its credential; give several to pack agents in one process",
    )
    options = parser.parse_args(arguments)
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        agents = [Agent(Access.load(path)) for path in options.access]
        with contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
            asyncio.run(_serve(agents))
    except GridflockError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_status
    return 0


async def _serve(agents: Sequence[Agent]) -> None:
    everyone = asyncio.gather(*(agent.run() for agent in agents))
    if sys.platform != "win32":
        for stop in (signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(stop, everyone.cancel)
    await everyone


if __name__ == "__main__":
    sys.exit(main())
