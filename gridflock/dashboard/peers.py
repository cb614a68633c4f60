"""Tells a container's published port from the other containers on its networks."""

import sys
from ipaddress import IPv4Address, IPv4Network, ip_address
from pathlib import Path

ROUTES = Path("/proc/net/route")


def is_other_container(peer: str, routes: Path = ROUTES) -> bool:
    """Whether a peer is on one of this container's own subnets, and is not a gateway.

    A published port arrives from the gateway, or under Docker Desktop from beyond it.
    """
    address = ip_address(peer)
    if address.is_loopback:
        return False
    if address.version != 4 or not routes.exists():
        return True
    attached = False
    for route in routes.read_text().splitlines()[1:]:
        cells = route.split()
        destination, gateway, mask = (_address(cells[column]) for column in (1, 2, 7))
        if address == gateway:
            return False
        if gateway.is_unspecified and address in IPv4Network(f"{destination}/{mask}"):
            attached = True
    return attached


def _address(cell: str) -> IPv4Address:
    return IPv4Address(int(cell, 16).to_bytes(4, sys.byteorder))
