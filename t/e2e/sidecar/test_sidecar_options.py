"""Options, reasoning, usage and documents on the sidecar's socket."""

import base64

from fakes.pdfs import PDF
from fakes.script import Thinking, ToolCall, Usage
from harness.mcp_rig import Rig
from harness.real_runtime import read_file, say
from harness.socket_client import Connection, Runtime, document, text, user

BINARY_PDF = PDF + b"%\xe2\xe3\xcf\xd3\n"


def test_bad_options_and_the_originals_later_fields_are_refused_by_name(runtime):
    for params, cause in [
        ({"options": []}, '"options" is not an object'),
        ({"options": {"temperature": "0.2"}}, "options.temperature must be a number"),
        ({"options": {"temperature": 3}}, "options.temperature must be from 0 to 2"),
        ({"options": {"temprature": 1}}, "options.temprature must be left out"),
        ({"options": {"max_tokens": 0}}, "options.max_tokens must be a whole number"),
        ({"options": {"max_tokens": 1.5}}, "options.max_tokens must be a whole number"),
        ({"options": {"stop_sequences": "END"}}, "options.stop_sequences must be a list"),
        ({"options": {"tool_choice": "required"}}, "options.tool_choice must be auto"),
        ({"options": {"schema": "{}"}}, "options.schema must be an object"),
        ({"options": {"tool_name": "absent"}}, "options.tool_name is not among"),
        ({"usage": 1}, '"usage" is not true or false'),
        ({"role": "delegate"}, "role is not supported"),
        ({"correlation_id": "t1"}, "correlation_id is not supported"),
    ]:
        error = runtime.turn(user("hi"), **params).error
        assert error["code"] == -32602 and cause in error["message"], params
    assert runtime.turn(user("hi"), options={"top_p": None}, role=None).text == "OK"


def test_options_hold_for_each_round_but_a_call_is_forced_once(sandbox, provider):
    rig = Rig(sandbox, provider, a=sandbox.mcp("json", "remote")).start()
    rig.daemon.credentials().set("model", "claude-haiku-5-5")  # It can be forced.
    provider.reply(ToolCall("remote", {}), usage=Usage(100, 10))
    provider.reply(Thinking("Hm."), "Done", usage=Usage(200, 20, cached=50))
    options = {"tool_name": "remote", "stop_sequences": ["END"], "show_reasoning": True}
    reply = rig.runtime.turn(user("go"), options=options, usage=True)
    assert [(each.options.tool_choice, each.options.stop) for each in provider.requests] == [
        ("tool:remote", ("END",)), (None, ("END",)),
    ]
    thoughts = [each["data"] for each in reply.outputs if each["data"]["type"] == "reasoning"]
    assert "".join(each["text"] for each in thoughts) == "Hm."
    assert reply.result["usage"] == {
        "input_tokens": 300, "output_tokens": 30, "cached_input_tokens": 50,
    }


def test_reasoning_reaches_neither_the_sender_nor_a_watcher(daemon, runtime, provider):
    watcher = daemon.connect(Connection)
    watcher.request("watch", {})
    watcher.read()
    provider.reply(Thinking("Private."), "Yes")
    sender = daemon.sent("Well?")
    assert runtime.answer(options={"show_reasoning": True}).text == "Private.Yes"
    assert sender.answer() == "Yes\n"
    while "Yes" not in str(watcher.received):
        watcher.read()
    assert "Private" not in str(watcher.received)


def test_a_runtime_that_knows_no_documents_gets_a_note(daemon, runtime):
    daemon.sender().send([document(PDF)])
    assert runtime.human_message() == [
        text("[An attached PDF was left out, because this agent cannot take PDFs.]")
    ]


def test_a_sender_may_send_documents_in_either_way(daemon):
    runtime = daemon.connect(Runtime)
    runtime.write({"method": "register", "params": {"role": "runtime", "documents": True}})
    daemon.log.wait("info server: a runtime has connected")
    sender = daemon.sender()
    sender.send("Lost", ("application/pdf", b"no PDF"))
    assert "not a PDF" in sender.reply().error["message"]
    assert "a PDF or a text file" in sender.announce([document(b"PK\3\4")])["error"]["message"]
    sender.send([document(PDF), document(b"a,b\n", "t.csv")], ("application/pdf", PDF))
    assert runtime.human_message() == [
        document(PDF), text('[The attachment "t.csv"]\na,b\n[End of attachment]'),
        document(PDF, "picture"),
    ]


def test_send_and_read_file_bring_pdfs_to_the_model(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    (sandbox.dir / "a.pdf").write_bytes(BINARY_PDF)
    (sandbox.dir / "b.txt").write_text("é", "utf-16")
    files = "--file", sandbox.dir / "b.txt", "--file", sandbox.dir / "a.pdf"
    assert daemon.run("send", *files, "So").returncode == 0
    assert provider.last.dialogue == [
        ("user", "So"), ("user", '[The attachment "b.txt"]\né\n[End of attachment]'),
        ("pdf", BINARY_PDF),
    ]
    provider.reply(read_file(sandbox.dir / "a.pdf"))
    say(daemon)
    assert provider.last.dialogue.count(("pdf", BINARY_PDF)) == 2


def test_read_file_tells_a_pdf_in_ascii_from_a_text_about_pdfs(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    long_pdf = PDF.replace(b"trailer", b" " * 5000 + b"trailer")
    files = {"a": PDF, "b": long_pdf, "c": b"%PDF-1.7 is how such a file starts."}
    for name, data in files.items():
        (sandbox.dir / name).write_bytes(data)
        provider.reply(read_file(sandbox.dir / name))
    say(daemon)
    assert [each[1] for each in provider.last.dialogue if each[0] == "pdf"] == [PDF, long_pdf]
    assert provider.last.dialogue[-1][2] == files["c"].decode()


def test_send_refuses_a_file_whose_characters_would_be_lost(sandbox, daemon):
    (sandbox.dir / "a.csv").write_text("name\r\nZoë, 5 €\r\n", "cp1252")
    done = daemon.run("send", "--file", sandbox.dir / "a.csv", "So")
    assert done.returncode != 0 and "a.csv cannot be attached: line 2 is not UTF-8" in done.stderr


def test_a_pdf_from_an_mcp_server_reaches_the_model(sandbox, provider):
    server = sandbox.mcp("json", "remote")
    resource = {"uri": "file:///a.pdf", "blob": base64.b64encode(PDF).decode()}
    server.script("remote", {"content": [{"type": "resource", "resource": resource}]})
    Rig(sandbox, provider, a=server).start().ask(ToolCall("remote", {}))
    assert ("pdf", PDF) in provider.last.dialogue
