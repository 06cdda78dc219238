"""Which segments a handle is merging, told to the handles of other machines.

A claim only spares them work, so it may be a lease: of two merges of one run, only one commits.
"""

import os
import time
from collections.abc import Collection
from contextlib import suppress

from sqlalchemy import Connection, delete, select

from index_store.errors import StoreError
from index_store.segment import new_name
from index_store.storage.database.stored_index import StoredIndex
from index_store.storage.database.tables import claims

LEASE_SECONDS = 120  # A killed merge holds up the others for this long.


class LeasedClaims:
    """One handle's claims, in a row that one handle at a time may have."""

    def __init__(self, index: StoredIndex) -> None:
        self._server = index.server
        self._identity = index.identity
        self._handle = new_name()
        self._is_held = False

    @property
    def _holder(self) -> str:
        return f"{self._handle}-{os.getpid()}"  # A fork does not inherit claims.

    def publish(self, names: Collection[str]) -> bool:
        """Claim these segments and no others. False if another handle has claims."""
        now = int(time.time())
        lease = {"holder": self._holder, "segments": " ".join(names)}
        values = {**lease, "expires": now + LEASE_SECONDS}
        insert = self._server.insert(claims).values(identity=self._identity, **values)
        is_free = (claims.c.holder == self._holder) | (claims.c.expires < now)
        take = insert.on_conflict_do_update(index_elements=["identity"], set_=values, where=is_free)
        taken = self._server.change(lambda c: c.scalar(take.returning(claims.c.holder)))
        self._is_held = taken is not None
        return self._is_held

    def withdraw(self) -> None:
        """End the claims. If the database cannot be reached, they expire."""
        if self._is_held:
            self._is_held = False
            own = delete(claims).where(
                claims.c.identity == self._identity, claims.c.holder == self._holder
            )
            with suppress(StoreError):
                self._server.change(lambda connection: connection.execute(own))

    def of_others(self, connection: Connection) -> set[str]:
        """The segments that another handle has claimed."""
        others = select(claims.c.segments).where(
            claims.c.identity == self._identity,
            claims.c.holder != self._holder,
            claims.c.expires >= int(time.time()),
        )
        with self._server.translating():
            return set((connection.scalar(others) or "").split())
