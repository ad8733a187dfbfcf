"""The assumed Install API as a tenant would describe it, written apart from the agent's models."""

import json

TEXT = {"type": "string"}
WORDS = ["RUNNING", "DOWNLOADED", "FINISHED", "ERROR", "CANCELED"]


def ref(name):
    return {"$ref": f"#/components/schemas/{name}"}


def table(*texts, **others):
    return {"type": "object", "properties": {**dict.fromkeys(texts, TEXT), **others}}


def array(items):
    return {"type": "array", "items": items}


def page(name):
    return {"allOf": [ref("Linked"), table(_embedded=table(items=array(ref(name))))]}


def operation(reply=None, request=None, query=()):
    def body(schema):
        return {"content": {"application/hal+json": {"schema": schema}}} if schema else {}

    return {
        "parameters": [{"in": "query", "name": name} for name in query],
        "requestBody": body(request),
        "responses": {"200": body(reply), "400": body(table("message"))},
    }


def openapi():
    schemas = {
        "Linked": table(_links={"type": "object", "additionalProperties": ref("Linked")}),
        "Status": {"type": "string", "enum": WORDS},
        "SystemReport": table(
            "timestamp", "gatewayId", values=array({"type": "object", "additionalProperties": TEXT})
        ),
        "Offer": table("recipeId", actionId={"type": "integer"}),
        "UpdateReport": table(
            *("timestamp", "gatewayId", "recipeId", "actionId", "extra"),
            status=ref("Status"),
            code={"type": "number"},
            messages=array(TEXT),
            modules=array(table("id", "type", "version", status=ref("Status"))),
        ),
        "Tag": table("id", "name", recipes=array(ref("Recipe"))),
        "Recipe": table("id", "name", "version", "state", "published", tags=array(ref("Tag"))),
        "Signature": table("signature"),
    }
    paths = {
        "/system-reports": {"post": operation(ref("Offer"), ref("SystemReport"))},
        "/update-reports": {"post": operation(None, ref("UpdateReport"))},
        "/tags": {"get": operation(page("Tag"), query=["size"])},
        "/recipes": {"get": operation(page("Recipe"), query=["size", "tag", "cursor"])},
        "/recipes/{recipeId}": {"get": operation(ref("Recipe"))},
        "/recipes/{recipeId}/file": {"get": operation()},
        "/recipes/{recipeId}/signatures": {"get": operation(page("Signature"))},
    }
    server = {"url": "https://{host}/api/install/{v}/", "variables": {"v": {"default": "v1"}}}
    document = {"openapi": "3.0.1", "servers": [server], "paths": paths}
    return json.loads(json.dumps(document | {"components": {"schemas": schemas}}))


def as_swagger_2(document):
    def schema_of(body):
        return next(iter(body.get("content", {}).values()), {})

    document = json.loads(json.dumps(document).replace("#/components/schemas", "#/definitions"))
    for entry in (o for item in document["paths"].values() for o in item.values()):
        if request := schema_of(entry.pop("requestBody")):
            entry["parameters"].append({"in": "body", "name": "body", "required": True, **request})
        entry["responses"] = {code: schema_of(body) for code, body in entry["responses"].items()}
    return {
        "swagger": "2.0",
        "basePath": "/api/install/v1",
        "paths": document["paths"],
        "definitions": document["components"]["schemas"],
    }
