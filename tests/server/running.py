"""Servers for the tests, all on loopback: in a thread, or as the command in a process."""

import os
import subprocess
import sys
import threading
from contextlib import contextmanager

import httpx
import uvicorn

from gemini.server import create_app
from gemini.server.connection import BoundedProtocol
from gemini.server.listener import listen
from tests.support.python import ROOT


def client_of(url):
    # Loading the certificates, which plain HTTP does not use, would take longer than most tests.
    return httpx.Client(base_url=url, timeout=120, trust_env=False, verify=False)


@contextmanager
def running(app):
    """A client of an application that runs in a thread."""
    config = uvicorn.Config(
        app, http=BoundedProtocol, log_config=None, ws="none", timeout_graceful_shutdown=1
    )
    server = uvicorn.Server(config)
    with listen("127.0.0.1", 0) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with client_of(url) as client:
                client.get("/health")  # It is answered once the server has started.
                yield client
        finally:
            server.should_exit = True
            thread.join()


def serving(index, **options):
    return running(create_app(index, **options))


@contextmanager
def command(*arguments, **environment):
    """The process of `gemini-search serve`, and a client of it."""
    words = [sys.executable, "-m", "gemini", "serve", *map(str, arguments), "--port", "0"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=environment, text=True, **pipes) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("Serving"), process.stderr.read()
            with client_of(line.split()[-1]) as client:
                yield process, client
        finally:
            process.kill()


def post(client, path, **body):
    """The answer to a request that must succeed."""
    response = client.post(path, json=body)
    assert response.status_code == 200, response.text
    return response.json()


def refusal(response, status):
    """The message of an answer that must be an error of this status."""
    assert response.status_code == status, response.text
    assert list(response.json()) == ["error"]
    return response.json()["error"]
