"""Limits on the part of a request that uvicorn reads before the application sees any of it."""

import asyncio
from typing import Any, ClassVar

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from gemini.server import bodies, limits, wire


class BoundedProtocol(HttpToolsProtocol):
    """Ends a connection whose headers or trailers are too long, or take too long to come.

    It also ends those that have left their answers unread the longest, once these fill the memory.
    """

    _stalled: ClassVar[dict["BoundedProtocol", None]] = {}

    _n_held = 0
    """The bytes since the last ones that went to the application."""
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._start_timer()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stalled.pop(self, None)
        self._made_progress()
        super().connection_lost(exc)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stalled[self] = None
        stalled = [each.transport for each in list(self._stalled) if each.loop is self.loop]
        n_unread = sum(transport.get_write_buffer_size() for transport in stalled)
        for transport in stalled[:-1]:
            if n_unread <= limits.UNREAD_BYTES:
                break
            n_unread -= transport.get_write_buffer_size()
            transport.abort()

    def resume_writing(self) -> None:
        self._stalled.pop(self, None)
        super().resume_writing()

    def data_received(self, data: bytes) -> None:
        self._n_held += len(data)
        super().data_received(data)
        if self._n_held > limits.HEADER_BYTES:
            self._refuse_headers()
        elif self._n_held and self._timer is None:
            self._start_timer()

    def on_headers_complete(self) -> None:
        self._made_progress()
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._made_progress()
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._made_progress()
        super().on_message_complete()

    def _start_timer(self) -> None:
        self._timer = self.loop.call_later(limits.SILENT_SECONDS, self.transport.close)

    def _made_progress(self) -> None:
        self._n_held = 0
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _refuse_headers(self) -> None:
        is_between_answers = self.cycle is None or self.cycle.response_complete
        if is_between_answers and not self.transport.is_closing():
            content = wire.encode(bodies.Error(limits.long_headers().detail))
            self.transport.write(
                b"HTTP/1.1 431 Request Header Fields Too Large\r\nconnection: close\r\n"
                b"content-type: application/json\r\ncontent-length: %d\r\n\r\n%b"
                % (len(content), content)
            )
        self.transport.close()
