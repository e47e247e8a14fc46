"""The OpenAPI 3.1 document, written from the routes."""

import re
from collections.abc import Sequence
from http import HTTPStatus
from importlib.metadata import version
from typing import Any

import msgspec

from sipua.server.web.routing import HttpRoute
from sipua.server.web.schemas import Failure

Json = dict[str, Any]

_ABOUT = (
    "Calls, conferences and accounts of a SIP user agent. A request that fits its schema can still "
    "get 400, as a schema cannot say what is a SIP address, a header field or a known account. "
    "An operation whose status is 101 is a WebSocket, and gives 400 to a plain request."
)
_SEQ = {
    "description": "Pass it to /events as `since`, to be told every change after this response",
    "required": True,
    "schema": {"type": "integer", "format": "int64"},
}
_FAILURES = {
    "400": "The request is malformed, or one of its values cannot be used",
    "401": "The token is missing or wrong",
    "403": "The Host or Origin is not allowed, or the file or URL is out of bounds",
    "404": "There is no such thing",
    "409": "It cannot be done in the present state",
    "502": "The peer or the server refused, or did not answer",
    "503": "The service is full, starting or stopping. Retry-After says when to try again",
    "default": "Another failure",
}


def document(routes: Sequence[HttpRoute]) -> Json:
    kinds = [Failure]
    for route in routes:
        kinds += [route.hints["body"]] if "body" in route.hints else []
        kinds += [route.hints["return"]] if _returns_json(route) else []
    made, components = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )
    schemas = dict(zip(kinds, made, strict=True))
    paths: dict[str, Json] = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "sipua", "version": version("sipua-ice"), "description": _ABOUT},
        "paths": paths,
        "components": {
            "schemas": components,
            "responses": {
                _failure_name(status): {"description": words, "content": _json(schemas[Failure])}
                for status, words in _FAILURES.items()
            },
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _returns_json(route: HttpRoute) -> bool:
    return route.status not in (101, 204) and not route.media_type


def _json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}


def _failure_name(status: str) -> str:
    return HTTPStatus(int(status)).phrase.replace(" ", "") if status.isdigit() else "OtherFailure"


def _operation(route: HttpRoute, schemas: dict[Any, Json]) -> Json:
    operation: Json = {
        "operationId": route.name,
        "summary": route.summary,
        "security": [] if route.public else [{"token": []}],
        "parameters": _parameters(route),
        "responses": _responses(route, schemas),
    }
    if body := route.hints.get("body"):
        required = any(field.required for field in msgspec.structs.fields(body))
        operation["requestBody"] = {"required": required, "content": _json(schemas[body])}
    return operation


def _responses(route: HttpRoute, schemas: dict[Any, Json]) -> Json:
    statuses = route.status, *route.also
    responses: Json = {str(s): {"description": HTTPStatus(s).phrase} for s in statuses}
    success = responses[str(route.status)]
    if _returns_json(route):
        success["content"] = _json(schemas[route.hints["return"]])
    elif route.media_type:
        # Without a schema, generators leave the body out of the client.
        binary = {} if route.media_type.startswith("text/") else {"format": "binary"}
        success["content"] = {route.media_type: {"schema": {"type": "string", **binary}}}
    if not route.public and not route.is_websocket:
        success["headers"] = {"Sipua-Seq": _SEQ}
    for status in ("400", "403", "503", "default") if route.public else _FAILURES:
        responses[status] = {"$ref": f"#/components/responses/{_failure_name(status)}"}
    return responses


def _parameters(route: HttpRoute) -> list[Json]:
    parameters: list[Json] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    if query := route.hints.get("query"):
        properties = msgspec.json.schema(query)["$defs"][query.__name__]["properties"]
        parameters += [{"name": k, "in": "query", "schema": v} for k, v in properties.items()]
    return parameters
