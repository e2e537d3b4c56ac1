"""Reflection and health, through grpcio and the published .proto files."""

import runpy
import signal
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import grpc
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from fakes import DEADLINE
from harness import ROOT
from harness.contract import SERVICE

CONTRACT = "tightbeam/v1/tightbeam.proto"
HEALTH = "grpc/health/v1/health.proto"
REFLECTION = {v: f"grpc/reflection/{v}/reflection.proto" for v in ("v1", "v1alpha")}
NOT_FOUND = grpc.StatusCode.NOT_FOUND.value[0]


def compile_protos():
    """Gives each file's descriptor, and the classes of the standard services."""
    names = [HEALTH, *REFLECTION.values()]
    with tempfile.TemporaryDirectory() as out:
        subprocess.run([
            "protoc", f"-I{ROOT}/proto", "-I/usr/share/grpc-proto", f"--python_out={out}",
            f"--descriptor_set_out={out}/set", CONTRACT, *names,
        ], check=True)
        files = FileDescriptorSet.FromString(Path(out, "set").read_bytes()).file
        return {file.name: file for file in files}, {
            name: SimpleNamespace(**runpy.run_path(f"{out}/{name.replace('.proto', '_pb2.py')}"))
            for name in names
        }


FILES, MODULES = compile_protos()
Request, Response = MODULES[HEALTH].HealthCheckRequest, MODULES[HEALTH].HealthCheckResponse


def symbols(scope, node):
    """The full name of everything that is declared in a descriptor."""
    kinds = "message_type nested_type enum_type service method field oneof_decl value"
    for kind in kinds.split():
        for child in getattr(node, kind, []):
            yield f"{scope}.{child.name}"
            yield from symbols(f"{scope}.{child.name}", child)


@pytest.fixture(params=REFLECTION)
def reflect(request, agent):
    """Sends its requests on one stream, and returns the answers."""
    module = MODULES[REFLECTION[request.param]]
    method = agent.channel.stream_stream(
        f"/grpc.reflection.{request.param}.ServerReflection/ServerReflectionInfo",
        module.ServerReflectionRequest.SerializeToString,
        module.ServerReflectionResponse.FromString,
    )

    def ask(*fields):
        requests = [module.ServerReflectionRequest(host="h", **each) for each in fields]
        answers = list(method(iter(requests), timeout=DEADLINE))
        assert [(a.valid_host, a.original_request) for a in answers] == [("h", r) for r in requests]
        return answers

    return ask


def files_in(answer):
    encoded = answer.file_descriptor_response.file_descriptor_proto
    return [type(FILES[CONTRACT]).FromString(each) for each in encoded]


def health(agent, name):
    shape = agent.channel.unary_unary if name == "Check" else agent.channel.unary_stream
    method = shape(f"/grpc.health.v1.Health/{name}", Request.SerializeToString, Response.FromString)
    return lambda service: method(Request(service=service), timeout=DEADLINE)


def test_every_service_is_listed(reflect):
    [answer] = reflect({"list_services": ""})
    assert sorted(service.name for service in answer.list_services_response.service) == [
        "grpc.health.v1.Health",
        "grpc.reflection.v1.ServerReflection",
        "grpc.reflection.v1alpha.ServerReflection",
        SERVICE,
    ]


def test_files_are_served_as_published(reflect):
    answers = reflect(*({"file_by_filename": name} for name in FILES))
    assert [files_in(answer) for answer in answers] == [[file] for file in FILES.values()]


def test_every_symbol_leads_to_its_file(reflect):
    homes = {name: file for file in FILES.values() for name in symbols(file.package, file)}
    assert {f"{SERVICE}.Turn", "tightbeam.v1.TurnError.Kind", "tightbeam.v1.ToolCall.id"} < {*homes}
    homes["tightbeam.v1.END_TURN"] = homes["tightbeam.v1.TurnError.INPUT"] = FILES[CONTRACT]
    for (name, file), answer in zip(
        homes.items(), reflect(*({"file_containing_symbol": name} for name in homes))
    ):
        assert files_in(answer) == [file], name


def test_what_does_not_exist_is_not_found_and_the_stream_goes_on(reflect):
    names = [
        "", ".", "tightbeam", "tightbeam.v1.", "TurnRequest", "tightbeam.v1.Turn", f"{SERVICE}.",
        f"{SERVICE}.Nope", f"{SERVICE}.Turn.x", f"{SERVICE}\0", "tightbeam.v1xUsage", "pb.Usage",
    ]
    *missing, empty, extensions = reflect(
        *({"file_containing_symbol": name} for name in names),
        {"file_by_filename": "tightbeam.proto"},
        {"file_containing_extension": {"containing_type": "tightbeam.v1.Usage"}},
        {"all_extension_numbers_of_type": "tightbeam.v1.Nope"},
        {},
        {"all_extension_numbers_of_type": "tightbeam.v1.Usage"},
    )
    assert {answer.error_response.error_code for answer in missing} == {NOT_FOUND}
    assert empty.error_response.error_code == grpc.StatusCode.INVALID_ARGUMENT.value[0]
    assert extensions.all_extension_numbers_response.base_type_name == "tightbeam.v1.Usage"


@pytest.mark.parametrize("path, messages, code", [
    (path, messages, code)
    for path in (
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
        "/grpc.health.v1.Health/Check",
        "/grpc.health.v1.Health/Watch",
    )
    for messages, code in [
        ([b"\xff"], grpc.StatusCode.INVALID_ARGUMENT),
        ([Request(service="x" * 4096).SerializeToString()], grpc.StatusCode.RESOURCE_EXHAUSTED),
        *([([], grpc.StatusCode.INVALID_ARGUMENT)] if "health" in path else []),
    ]
])
def test_a_bad_request_ends_only_its_call(agent, path, messages, code):
    assert agent.channel.stream_stream(path)(iter(messages), timeout=DEADLINE).code() == code
    assert agent.is_serving()


def test_check_knows_the_server_and_its_service(agent):
    check = health(agent, "Check")
    assert check("").status == check(SERVICE).status == Response.SERVING
    with pytest.raises(grpc.RpcError) as refusal:
        check("other.Service")
    assert refusal.value.code() == grpc.StatusCode.NOT_FOUND


def test_watchers_are_told_of_a_drain(controller, provider, agent):
    watches = [health(agent, "Watch")(service) for service in ("", SERVICE, "other.Service")]
    assert [next(watch).status for watch in watches] == [
        Response.SERVING, Response.SERVING, Response.SERVICE_UNKNOWN,
    ]
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()

    controller.master.signal(signal.SIGTERM)
    assert [next(watch).status for watch in watches[:2]] == [Response.NOT_SERVING] * 2
    assert health(agent, "Check")("").status == Response.NOT_SERVING

    reply.finish("lo")
    assert turn.text() == "Hello"
    assert controller.master.wait() == 0, "open watches must not hold up the exit"


def test_watchers_are_limited_and_leave_room_for_checks(agent):
    watch = health(agent, "Watch")
    watches = [watch("") for _ in range(2048)]
    assert {next(each).status for each in watches} == {Response.SERVING}
    assert watch("").code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert agent.is_serving()
