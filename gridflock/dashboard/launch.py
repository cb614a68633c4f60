"""Starts the dashboard beside a run."""

from pathlib import Path

from gridflock.wire.child import Child
from gridflock_broker.access import Access


async def start_dashboard(
    children: list[Child], operator: Access, private: Path, results: Path
) -> None:
    """Add its process to `children`, which the run stops at its end, and log its address."""
