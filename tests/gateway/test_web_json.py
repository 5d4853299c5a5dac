"""The parser and the streaming printer against the libraries' own."""

import json
import random

import pytest
from google.protobuf import json_format
from google.protobuf.message_factory import GetMessageClass

from lowtide import InvalidInputError
from lowtide.v1.grids_pb2 import PushObservationsRequest
from lowtide_gateway.api.rpcs import GatewayRpcs
from lowtide_gateway.api.web import parsing, printing
from tests.support.fuzzing import Fuzzer


def outcome(work, refusal):
    try:
        return work()
    except refusal:
        return "refused"


def test_messages_are_read_and_printed_as_by_protobuf(monkeypatch):
    monkeypatch.setattr(printing, "_PIECE_BYTES", 24)  # So small that everything is cut up.
    monkeypatch.setattr(printing, "_BATCH_ITEMS", 7)
    fuzzer = Fuzzer(random.Random(0), 1.7e9)
    read = 0
    for method in list(GatewayRpcs.descriptor.methods) * 8:
        kind = GetMessageClass(method.input_type)
        text = fuzzer.rpc(method)["data"].decode(errors="replace")
        ours = outcome(lambda: parsing.parse_message(kind, text), InvalidInputError)  # noqa: B023
        theirs = outcome(lambda: json_format.Parse(text or "{}", kind()), json_format.ParseError)  # noqa: B023
        assert str(ours) == str(theirs), text
        if theirs != "refused":
            read += 1
            assert "".join(printing._pieces(ours)) == json.dumps(json_format.MessageToDict(theirs))
    assert read > 100


def test_a_repeated_name_is_refused():
    with pytest.raises(InvalidInputError, match="duplicate key 'grid'"):
        parsing.parse_json('{"grid": "a", "grid": "b"}', unique_names=True)


@pytest.mark.parametrize("wrong", [[0] * 5000, [[0] * 5000], dict.fromkeys(range(5000), 0)])
def test_a_long_value_in_the_wrong_place_is_not_printed(wrong):
    with pytest.raises(InvalidInputError, match=r"[\[{]\.\.\.[\]}]"):
        parsing.parse_message(PushObservationsRequest, json.dumps({"series": {"a": wrong}}))
