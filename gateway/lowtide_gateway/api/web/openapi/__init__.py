"""The OpenAPI description of the HTTP routes. That of the RPCs is generated from the contract."""

from importlib.metadata import version

from google.protobuf.descriptor import MethodDescriptor

from lowtide_gateway.api.web.openapi import carbon_aware
from lowtide_gateway.api.web.openapi.messages import comment_on, schemas_of
from lowtide_gateway.api.web.openapi.parts import PROBLEM, Json, answers, as_json, reference

_ABOUT = (
    "Carbon-intensity forecasts with calibrated intervals, and job scheduling on them. Each RPC that does not stream "
    "is a route under `/api/`, in protobuf's JSON form: an answer leaves out fields that have their default. "
    "Those that stream, such as Backtest, are served over gRPC alone."
)


def describe(methods: dict[str, MethodDescriptor]) -> Json:
    """The whole document, given the RPC behind each path."""
    messages = [message for method in methods.values() for message in (method.input_type, method.output_type)]
    return {
        "openapi": "3.1.0",
        "info": {"title": "Lowtide", "version": version("lowtide"), "description": _ABOUT},
        # The empty choice is for a gateway that has no tokens.
        "security": [{"token": []}, {}],
        "paths": {
            **{path: {"post": _rpc(method)} for path, method in methods.items()},
            **carbon_aware.PATHS,
            "/health": _as_text("Health", "Liveness.", security=[]),
            "/metrics": _as_text("Metrics", "The metrics, for Prometheus."),
        },
        "components": {
            "schemas": {**schemas_of(messages), **carbon_aware.SCHEMAS, "Problem": PROBLEM},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _rpc(method: MethodDescriptor) -> Json:
    return {
        "operationId": method.name,
        "summary": method.name,
        "description": comment_on(method.full_name),
        "tags": ["Lowtide"],
        "requestBody": {"required": True, "content": as_json(reference(method.input_type.full_name))},
        "responses": answers(reference(method.output_type.full_name)),
    }


def _as_text(name: str, description: str, **more: object) -> Json:
    text = {"description": "The answer.", "content": {"text/plain": {"schema": {"type": "string"}}}}
    operation = {"operationId": name, "description": description, "tags": ["Monitoring"], "responses": {"200": text}}
    return {"get": operation | more}
