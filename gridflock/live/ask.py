"""One request to a running grid, for code that has no event loop."""

import asyncio
from typing import Any

from gridflock.live.operator import Operator
from gridflock.live.requests import Action
from gridflock_broker.access import Access


def ask(access: Access, action: Action, **fields: Any) -> dict[str, Any]:
    async def exchange() -> dict[str, Any]:
        async with Operator(access) as operator:
            return await operator.ask(action, **fields)

    return asyncio.run(exchange())
