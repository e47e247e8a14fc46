"""The routes for the page that is a phone. Its files are in `sipua/server/page`."""

from functools import cache
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from sipua.server.errors import RefusedError
from sipua.server.web.routing import Routes

MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript"}
# Nothing inline runs, and with Trusted Types a script cannot turn a string into markup either.
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)

route = Routes()


@route("GET /", media_type="text/html", public=True)
async def get_page() -> web.Response:
    """Get a web page that is a phone. It asks for the token."""
    return _response("index.html", "text/html")


@route("GET /page/{name}", media_type="text/*", public=True)
async def get_page_file(name: str) -> web.Response:
    """Get one of the page's scripts, or its style sheet."""
    media_type = MEDIA_TYPES.get(PurePath(name).suffix)
    if not media_type or name not in _files():
        raise RefusedError(404, "no-file", f"the page has no file {name!r}")
    return _response(name, media_type)


def _response(name: str, media_type: str) -> web.Response:
    headers = {"Content-Security-Policy": POLICY}
    return web.Response(text=_files()[name], content_type=media_type, headers=headers)


@cache
def _files() -> dict[str, str]:
    """Requests are looked up here, so no name that a client gives reaches the file system."""
    folder = files("sipua.server").joinpath("page")
    wanted = (file for file in folder.iterdir() if file.name.endswith((".html", *MEDIA_TYPES)))
    return {file.name: file.read_text(encoding="utf-8") for file in wanted}
