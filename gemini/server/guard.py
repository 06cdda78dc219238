"""Who may ask: the checks that every request passes, and the headers that every answer gets."""

import hmac
import re
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address

from starlette.datastructures import QueryParams
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gemini.server.errors import RequestError
from gemini.server.wire import error_response

_POLICY = (
    b"default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    b"img-src 'self' data:; media-src 'self'; base-uri 'none'; form-action 'none'; "
    b"frame-ancestors 'none'"
)
_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]
_POLICY_HEADER = b"content-security-policy"
_WITHOUT_TOKEN = {"/", "/health", "/openapi.json", "/page/page.js", "/page/page.css"}
"""These hold nothing of the collection."""
_SIGNED = {"/file", "/page/clip"}
"""A player cannot send a header, so a link to one file carries a key for that file alone."""
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d*)?")
_TOKEN = re.compile(r"[!-~]+")


def _address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_loopback(host: str) -> bool:
    """Whether a name or an address can only mean this computer. No name is looked up."""
    if host in ("127.0.0.1", "localhost"):
        return True
    return (address := _address(host)) is not None and address.is_loopback


def _name_in(host: str) -> str:
    """A `Host` header without its port; empty if it is malformed."""
    found = _HOST.fullmatch(host)
    return (found[1] or found[2]) if found else ""


class Access:
    """The rules of one server. The arguments are those of `create_app`."""

    def __init__(self, token: str | None, allowed_hosts: Iterable[str], public: bool) -> None:
        if token is not None and not _TOKEN.fullmatch(token):
            raise ValueError("a token must be ASCII letters, digits or signs, without spaces")
        self._token = None if token is None else token.encode()
        self._hosts = set()
        for host in [allowed_hosts] if isinstance(allowed_hosts, str) else allowed_hosts:
            if not (name := host if _address(host) else _name_in(host.lower())):
                raise ValueError(f"an allowed host is a name such as example.org, not {host!r}")
            self._hosts.add(name)
        self._is_local = token is None and not public

    def key_for(self, id_: str) -> str | None:
        """What opens one file in place of the token, if there is a token."""
        if self._token is None:
            return None
        return hmac.digest(self._token, id_.encode(errors="replace"), "sha256").hex()

    def check(self, scope: Scope) -> None:
        """Raise `RequestError` unless the request may be answered."""
        headers = dict(scope["headers"])
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        host = headers.get(b"host", b"").decode("latin-1").lower()
        self._check_address(scope, host)
        self._check_site(headers, host, is_page=path == "/")
        if self._token is not None and path not in _WITHOUT_TOKEN:
            self._check_token(self._token, scope, headers.get(b"authorization", b""), path)

    def _check_address(self, scope: Scope, host: str) -> None:
        reached = (scope.get("server") or ("",))[0]
        if self._is_local and not is_loopback(reached) and _address(reached):
            raise RequestError(403, "without a token, the server answers only on loopback")
        # Another site can point its own name at this computer, but cannot own a bare address.
        name = _name_in(host)
        if not (
            is_loopback(name) or name in self._hosts or (not self._is_local and _address(name))
        ):
            raise RequestError(403, f"the host {host!r} is not allowed; see --allow-host")

    def _check_site(self, headers: dict[bytes, bytes], host: str, is_page: bool) -> None:
        # A browser sends no Origin for a picture or a link, but says there which site asks.
        site = headers.get(b"sec-fetch-site", b"none")
        is_own = is_page or site in (b"none", b"same-origin")
        if is_own and b"origin" in headers:
            origin = headers[b"origin"].decode("latin-1").lower().partition("://")[2]
            # A proxy may have rewritten Host. Another port is another site.
            is_own = origin == host or origin in self._hosts or site == b"same-origin"
        if not is_own:
            raise RequestError(403, "requests from other sites' pages are refused")

    def _check_token(self, token: bytes, scope: Scope, authorization: bytes, path: str) -> None:
        scheme, _, given = authorization.partition(b" ")
        if scheme.lower() == b"bearer" and hmac.compare_digest(given.strip(), token):
            return
        if path in _SIGNED:
            asked = QueryParams(scope["query_string"])
            expected = self.key_for(asked.get("id", "")) or ""
            if hmac.compare_digest(asked.get("key", "").encode(), expected.encode()):
                return
        message = "the token is missing or wrong; send the header Authorization: Bearer TOKEN"
        raise RequestError(401, message, {"www-authenticate": "Bearer"})


class Guard:
    """ASGI middleware that applies `Access`, and turns every exception into a JSON answer."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        has_started = False

        async def send_guarded(message: Message) -> None:
            nonlocal has_started
            if message["type"] == "http.response.start":
                has_started, headers = True, [*message["headers"], *_HEADERS]
                if all(name != _POLICY_HEADER for name, _ in message["headers"]):
                    headers.append((_POLICY_HEADER, _POLICY))
                message["headers"] = headers
            await send(message)

        try:
            self._access.check(scope)
            await self._app(scope, receive, send_guarded)
        except Exception as error:
            if has_started:
                raise
            await error_response(error)(scope, receive, send_guarded)
