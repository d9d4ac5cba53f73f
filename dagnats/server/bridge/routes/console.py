"""The console's files. They hold no data: the page asks the API, with the token that its user gives."""

import hashlib
from pathlib import Path

from aiohttp import web

from dagnats.server.bridge import failures
from dagnats.server.bridge.access import Guard
from dagnats.server.bridge.failures import Refusal

_FOLDER = Path(__file__).parent.parent / "console"
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}
# Relative, so that they hold behind a proxy that adds a prefix.
_REDIRECTS = {"/": "console/", "/console": "console/", "/ui": "console/", "/ui/": "../console/"}


def mount(app: web.Application, guard: Guard) -> None:
    # Read once, so that a request names no path on disk and an upgrade mixes no versions.
    files = {
        path.relative_to(_FOLDER).as_posix(): (path.read_bytes(), _MEDIA_TYPES[path.suffix])
        for path in sorted(_FOLDER.rglob("*"))
        if path.suffix in _MEDIA_TYPES
    }
    version = hashlib.sha256(b"".join(body for body, _ in files.values())).hexdigest()[:20]
    page, _ = files.pop("index.html")

    async def send_page(request: web.Request) -> web.Response:
        response = web.Response(body=page, content_type="text/html", charset="utf-8", headers=_HEADERS)
        try:
            guard(request)
        except Refusal as refusal:
            if refusal.status != 401:
                return failures.response_for(refusal)
            # A browser cannot add a token to a link, so the refusal is the page, which asks for one.
            response.set_status(401)
            response.headers["WWW-Authenticate"] = "Bearer"
        return response

    async def send_file(request: web.Request) -> web.Response:
        if (file := files.get(request.match_info["name"])) is None:
            return failures.response_for(Refusal(404, "the console has no such file"))
        headers = {**_HEADERS, "ETag": f'"{version}"'}
        if any(tag.value == version for tag in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        return web.Response(body=file[0], content_type=file[1], charset="utf-8", headers=headers)

    async def redirect(request: web.Request) -> web.Response:
        return web.Response(status=302, headers={"Location": _REDIRECTS[request.path]})

    app.router.add_get("/console/", send_page)
    app.router.add_get("/console/{name:.+}", send_file)
    for path in _REDIRECTS:
        app.router.add_get(path, redirect)
