"""Who may ask: the checks that every request passes, and the headers that every answer gets."""

import asyncio
import hmac
import re
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address

from starlette.datastructures import QueryParams
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gemini.server import limits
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
]
_UNLESS_GIVEN = [(b"content-security-policy", _POLICY), (b"cache-control", b"no-store")]
_WITHOUT_TOKEN = re.compile(r"/?|/health|/openapi\.json|/page/\w+\.(?:js|css)")
"""These hold nothing of the collection."""
_SIGNED = {"/file", "/page/clip", "/page/thumbnail", "/page/picture"}
"""A player cannot send a header, so a link to one file carries a key for that file alone."""
_COLLECTION = re.compile(r"\A/collections/[^/]+")
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://[^/?#@\s]+")
_DEFAULT_PORT = re.compile(r":(?:80|443)\Z")
_READ_ONLY = "gemini.read_only"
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


def _listed(values: Iterable[str]) -> list[str]:
    return [values] if isinstance(values, str) else list(values)


def _token_bytes(token: str | None) -> bytes | None:
    if token is not None and not _TOKEN.fullmatch(token):
        raise ValueError("a token must be ASCII letters, digits or signs, without spaces")
    return None if token is None else token.encode()


def expect_may_write(scope: Scope) -> None:
    """Refuse a write that came with the read-only token."""
    if scope.get(_READ_ONLY):
        raise RequestError(403, "this token is read-only")


class Access:
    """The rules of one server. The arguments are those of `create_app`."""

    def __init__(
        self,
        token: str | None,
        allowed_hosts: Iterable[str],
        public: bool,
        read_token: str | None = None,
        cors_origins: Iterable[str] = (),
    ) -> None:
        self._token = _token_bytes(token)
        self._read_token = _token_bytes(read_token)
        if token is not None and token == read_token:
            raise ValueError("the read-only token must differ from the other")
        self._secret = b" ".join(filter(None, (self._token, self._read_token)))
        self._hosts = set()
        self._sites = set()
        for host in _listed(allowed_hosts):
            if not (name := host if _address(host) else _name_in(host.lower())):
                raise ValueError(f"an allowed host is a name such as example.org, not {host!r}")
            self._hosts.add(name)
            self._sites.add(_DEFAULT_PORT.sub("", host.lower()))
        self._is_local = not self._secret and not public
        self.cors_origins = [self._checked_origin(each) for each in _listed(cors_origins)]
        """The other sites whose pages may ask."""

    def _checked_origin(self, origin: str) -> str:
        spelt = origin.lower().removesuffix("/")
        if origin == "*" and self._is_local:
            raise ValueError("the origin * would let every site read the collection; set a token")
        if origin != "*" and not _ORIGIN.fullmatch(spelt):
            raise ValueError(f"an origin is like https://example.org:3000, not {origin!r}")
        return _DEFAULT_PORT.sub("", spelt)

    def key_for(self, id_: str) -> str | None:
        """What opens one file in place of the token, if there is a token."""
        if not self._secret:
            return None
        return hmac.digest(self._secret, id_.encode(errors="replace"), "sha256").hex()

    def check(self, scope: Scope) -> None:
        """Raise `RequestError` unless the request may be answered."""
        n_bytes = sum(len(name) + len(value) for name, value in scope["headers"])
        if n_bytes + len(scope["path"]) + len(scope["query_string"]) > limits.HEADER_BYTES:
            raise limits.long_headers()
        headers = dict(scope["headers"])
        path = _COLLECTION.sub("", scope["path"].removeprefix(scope.get("root_path", "")))
        host = headers.get(b"host", b"").decode("latin-1").lower()
        self._check_address(scope, host)
        self._check_site(headers, host, is_page=path in ("", "/"))
        if self._secret and not _WITHOUT_TOKEN.fullmatch(path):
            self._check_token(scope, headers.get(b"authorization", b""), path)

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
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        if origin and (origin in self.cors_origins or "*" in self.cors_origins):
            return
        # A browser sends no Origin for a picture or a link, but says there which site asks.
        site = headers.get(b"sec-fetch-site", b"none")
        is_own = is_page or site in (b"none", b"same-origin")
        if is_own and b"origin" in headers:
            asking = origin.partition("://")[2]
            # A proxy may have rewritten Host. Another port is another site.
            is_own = asking == host or asking in self._sites or site == b"same-origin"
        if not is_own:
            advice = "see --cors, or behind a proxy --allow-host NAME:PORT"
            raise RequestError(403, f"requests from other sites' pages are refused; {advice}")

    def _check_token(self, scope: Scope, authorization: bytes, path: str) -> None:
        scheme, _, given = authorization.partition(b" ")
        if scheme.lower() == b"bearer":
            if self._token and hmac.compare_digest(given.strip(), self._token):
                return
            if self._read_token and hmac.compare_digest(given.strip(), self._read_token):
                scope[_READ_ONLY] = True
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
                has_started = True
                given = {name for name, _ in message["headers"]}
                defaults = [header for header in _UNLESS_GIVEN if header[0] not in given]
                message["headers"] = [*message["headers"], *_HEADERS, *defaults]
            await send(message)

        try:
            self._access.check(scope)
            await self._app(scope, receive, send_guarded)
        except asyncio.CancelledError:
            if not has_started:
                stopping = RequestError(503, "the server is stopping; nothing was changed")
                await error_response(stopping)(scope, receive, send_guarded)
            raise
        except Exception as error:
            if has_started:
                raise
            await error_response(error)(scope, receive, send_guarded)
