"""Running the application under uvicorn until it is told to stop."""

import asyncio
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable

from starlette.types import ASGIApp

from gemini.extras import require
from gemini.server import notices
from gemini.server.workers import THREAD_PREFIX

_GRACE_SECONDS = 5  # For answers under way. A paused video would otherwise never end.
_EXIT_SECONDS = 7  # Whatever still runs. A collection survives a kill at any moment.
_IDLE_SECONDS = 75  # Longer than the minute for which clients and proxies reuse a connection.


def listen(host: str, port: int) -> socket.socket:
    """A socket that queues connections from now on. Port 0 is any free one."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise ValueError(f"cannot listen on {host}, port {port}: {cause}") from None
    # Connections inherit it. Without it, an answer's body waits for its header's acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _is_news(record: logging.LogRecord) -> bool:
    """False for the traceback of an answer that the shutdown cut off."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def run(
    app: ASGIApp, listener: socket.socket, announce: Callable[[], None], access_log: bool
) -> None:
    """Serve until SIGINT or SIGTERM, and return. Work that will not end ends the process."""
    uvicorn = require("uvicorn", "server")
    require("httptools", "server")
    from gemini.server.connection import BoundedProtocol

    config = uvicorn.Config(
        app,
        http=BoundedProtocol,
        lifespan="on",
        ws="none",
        log_level="info" if access_log else "warning",
        access_log=access_log,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_IDLE_SECONDS,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    server = uvicorn.Server(config)
    deadline = threading.Timer(_EXIT_SECONDS, os._exit, [0])
    deadline.daemon = True
    is_stopping = threading.Lock()
    handle_exit = server.handle_exit

    def stop(number: int, frame: object) -> None:
        handle_exit(number, frame)
        if is_stopping.acquire(blocking=False):
            deadline.start()

    server.handle_exit = stop
    logging.getLogger("uvicorn.error").addFilter(_is_news)
    # Once it has stopped, uvicorn raises the signal again for these, which would otherwise kill.
    before = {n: signal.signal(n, stop) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        announce()  # Only now, so that whoever waits for it can also stop the server cleanly.
        sys.stdout.flush()
        with notices.diverted():
            server.run([listener])
        for thread in threading.enumerate():  # Python would wait for them, with no deadline.
            if thread.name.startswith(THREAD_PREFIX):
                thread.join(_EXIT_SECONDS)
    finally:
        deadline.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)
