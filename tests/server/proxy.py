"""A reverse proxy on loopback that does what nginx does by default: it rewrites `Host`."""

import threading
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PREFIX = "/behind"


class _Forwarder(BaseHTTPRequestHandler):
    def forward(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        # A browser sends no Sec-Fetch-Site over plain HTTP, unless it is to loopback.
        dropped = ("host", "sec-fetch-site")
        headers = {
            name: value for name, value in self.headers.items() if name.lower() not in dropped
        }
        with closing(HTTPConnection("127.0.0.1", self.server.target, timeout=60)) as inner:
            path = self.path.removeprefix(PREFIX) if self.path.startswith(PREFIX) else "/outside"
            inner.request(self.command, path, body, headers)
            answer = inner.getresponse()
            content = answer.read()
        with suppress(ConnectionError):
            self.send_response_only(answer.status)
            for header in answer.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST = forward


@contextmanager
def proxy():
    """A server that passes all below `PREFIX` to the port in its attribute `target`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Forwarder) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.05,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
