"""Failures as HTTP responses."""

from aiohttp import web

from sipua import AudioError, CallEndedError, SipuaError, UsageError

RETRY_AFTER = 5

_STATUSES = {
    "full": 503,
    "closed": 503,
    "not-registered": 409,
    "no-ice": 409,
    "no-restart": 409,
    "on-hold": 409,
    "transferring": 409,
}


class RefusedError(Exception):
    """The API refuses a request, with this HTTP status and cause."""

    def __init__(self, http_status: int, cause: str, message: str) -> None:
        super().__init__(message)
        self.http_status = http_status
        self.cause = cause


def failure(http_status: int, cause: str, message: str, status: int | None = None) -> web.Response:
    """Make an error response. `status` is the SIP status, if a SIP response was the cause."""
    body = {"cause": cause, "message": message, "status": status}
    response = web.json_response(body, status=http_status)
    if http_status == 503:
        response.headers["Retry-After"] = str(RETRY_AFTER)
    elif http_status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def response_to(error: RefusedError | SipuaError | web.HTTPException) -> web.Response:
    if isinstance(error, RefusedError):
        return failure(error.http_status, error.cause, str(error))
    if isinstance(error, web.HTTPException):
        words = {404: "there is no such route", 405: "this route does not take that method"}
        cause = {404: "no-route", 405: "bad-method"}.get(error.status, "usage")
        response = failure(error.status, cause, words.get(error.status, error.reason))
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    if isinstance(error, CallEndedError):
        return failure(409, "ended", str(error), error.status)
    if isinstance(error, UsageError | AudioError):
        return failure(400, error.cause, str(error))
    return failure(_STATUSES.get(error.cause, 502), error.cause, str(error), error.status)
