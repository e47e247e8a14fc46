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
        "info": {"title": "sipua", "version": version("sipua-ice")},
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _returns_json(route: HttpRoute) -> bool:
    return route.status not in (101, 204) and not route.media_type


def _operation(route: HttpRoute, schemas: dict[Any, Json]) -> Json:
    def content(kind: object) -> Json:
        return {"application/json": {"schema": schemas[kind]}}

    success: Json = {"description": HTTPStatus(route.status).phrase}
    if _returns_json(route):
        success["content"] = content(route.hints["return"])
    elif route.media_type:
        success["content"] = {route.media_type: {}}
    operation: Json = {
        "operationId": route.name,
        "summary": route.summary,
        "security": [] if route.public else [{"token": []}],
        "parameters": _parameters(route),
        "responses": {
            str(route.status): success,
            "default": {"description": "A failure", "content": content(Failure)},
        },
    }
    if body := route.hints.get("body"):
        required = any(field.required for field in msgspec.structs.fields(body))
        operation["requestBody"] = {"required": required, "content": content(body)}
    return operation


def _parameters(route: HttpRoute) -> list[Json]:
    parameters: list[Json] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    if query := route.hints.get("query"):
        properties = msgspec.json.schema(query)["$defs"][query.__name__]["properties"]
        parameters += [{"name": k, "in": "query", "schema": v} for k, v in properties.items()]
    return parameters
