"""The API against its own description, with requests that Schemathesis makes up from a seed."""

import pytest
import schemathesis
from hypothesis import given, settings
from schemathesis import GenerationMode
from schemathesis.specs.openapi import checks

from gemini import Index
from gemini.server import create_app
from gemini.server.api import description
from tests.server.running import serving

# A request may fit the description and still be refused, as a vector of the wrong width is.
CHECKS = [
    schemathesis.checks.not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
    checks.negative_data_rejection,
]
OPERATIONS = [(path, method) for path, each in description()["paths"].items() for method in each]
VALID = {
    "/query": {"query": ["cat", "cow"], "objects": True},
    "/query/like": {"id": 0},
    "/explain": {"query": "cat"},
    "/duplicates": {},
    "/get": {"ids": [0], "objects": True},
    "/list": {"order_by": "legs"},
    "/count": {},
    "/facets": {"key": "legs"},
    "/add": {"objects": ["dog"]},
    "/upsert": {"objects": ["rat"], "ids": [0]},
    "/update": {"ids": [0], "metadata": {"legs": 4}},
    "/remove": {"where": {"legs": 2}},
}


@pytest.fixture
def client():
    index = Index.build(["cat", "cot", "hen"], "levenshtein", metadata=[{}, {}, {"legs": 2}])
    with serving(index, writable=True) as client:
        yield client


def schema_of(client):
    return schemathesis.openapi.from_dict(client.get("/openapi.json").json())


def test_the_description_is_valid_and_has_every_route(client):
    schema_of(client).validate()
    served = {route.path for route in create_app(Index()).routes}
    of_the_page = {path for path in served if path == "/" or path.startswith("/page/")}
    assert served - of_the_page - {"/openapi.json"} == {path for path, _ in OPERATIONS}


def test_answers_to_good_requests_fit_the_description(client):
    schema = schema_of(client)
    for path, body in VALID.items():
        case = schema[path]["post"].Case(body=body, media_type="application/json")
        assert case.call_and_validate(str(client.base_url), checks=CHECKS).status_code == 200


@pytest.mark.filterwarnings("ignore::gemini.media.ReadingWarning")
@pytest.mark.parametrize(("path", "method"), OPERATIONS)
def test_made_up_requests(client, path, method):
    operation = schema_of(client)[path][method]
    has_input = method == "post" or path == "/file"
    for mode in GenerationMode if has_input else [GenerationMode.POSITIVE]:

        @settings(max_examples=20 if has_input else 1)
        @given(operation.as_strategy(generation_mode=mode))
        def check(case):
            case.call_and_validate(str(client.base_url), checks=CHECKS)

        check()
