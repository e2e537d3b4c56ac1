"""PDFs and text files as a turn's content."""

import base64

import grpc
import pytest

from fakes.images import png
from fakes.pdfs import PDF
from fakes.script import HttpError, ToolCall
from harness.contract import document, image, pb, result, tool, user

TEXT = "Grüße, € 😀\r\n"
NOTE = ("user", "[A PDF was left out, because the provider refused a request that had PDFs.]")


def has_pdf(request):
    return ("pdf", PDF) in request.dialogue


def test_the_bytes_decide_what_a_document_is(controller, agent, provider):
    saved = [("\ufeff" + TEXT).encode(each) for each in ("utf-8", "utf-16-le", "utf-16-be")]
    files = [PDF, b"\xef\xbb\xbf\r\n" + PDF, png(), TEXT.encode(), *saved]
    agent.ask(user(*[document(data, "a.doc") for data in files]))
    framed = ("user", f'[The attachment "a.doc"]\n{TEXT}[End of attachment]')
    expected = [("pdf", PDF)] * 2 + [("image", "image/png", png())] + [framed] * 4
    assert provider.last.dialogue == expected
    controller.restart().ask("Again")
    assert provider.last.dialogue[:7] == expected


def test_a_tool_may_return_a_pdf(agent, provider):
    provider.reply(ToolCall("bash", {}, id="t1"))
    agent.ask("Read it", tools=[tool()])
    agent.ask(result("t1", document(PDF)))
    assert has_pdf(provider.last)


def test_what_is_no_document_is_refused(agent):
    for message, cause in [
        (user(document(b"PK\3\4\0\0")), "a PDF or a text file"),
        (user(document(TEXT.encode("utf-32"))), "a PDF or a text file"),
        (user(document(base64.b64encode(PDF))), "a PDF in base64"),
        (pb.Message(role="assistant", content=[document(PDF)]), "a document from the assistant"),
    ]:
        status = agent.start(message).status()
        assert status.code() == grpc.StatusCode.INVALID_ARGUMENT and cause in status.details()
    status = agent.start(user(document(PDF.ljust(20 * 2**20 + 1)))).status()
    assert status.code() == grpc.StatusCode.RESOURCE_EXHAUSTED


@pytest.mark.parametrize("words", [
    "This model does not support PDF input.",
    "unsupported content[].type",  # llama.cpp
])
def test_a_model_that_says_it_takes_no_pdfs_keeps_its_images(agent, provider, words):
    provider.reply(HttpError(400, words))
    assert agent.start(user(image(png()), document(PDF))).error().is_worth_retrying
    assert "refuses them: PDFs" in agent.start().complete().notice
    assert provider.last.dialogue == [("image", "image/png", png()), NOTE]
    assert "PDFs" in agent.start(user(document(PDF))).complete().notice


def test_a_refusal_of_pdfs_in_other_words_is_found_by_trial(agent, provider):
    turn = agent.start("Hi")
    turn.complete()
    for number in range(12):
        provider.reply(HttpError(400, "Nope."), when=has_pdf)
        content = ["More"] if number else [image(png()), document(PDF)]
        turn = agent.start(*[user(*content)] if turn.events[-1].HasField("complete") else [])
        turn.ending()
    assert turn.complete().notice == ""
    assert provider.last.dialogue[2:4] == [("image", "image/png", png()), NOTE]


def test_a_damaged_pdf_leaves_the_history(agent, provider):
    provider.reply(HttpError(400, "The PDF specified was not valid."))
    assert agent.start(user(document(PDF[:20]))).error().kind == pb.TurnError.INPUT
    agent.ask(user(document(PDF)))
    assert [each for each in provider.last.dialogue if each[0] == "pdf"] == [("pdf", PDF)]


def test_the_window_counts_a_pdfs_pages_and_not_its_bytes(sandbox, provider):
    controller = sandbox.controller(provider, {"models.0.context_tokens": 20_000}).start()
    agent = controller.agent()
    for name, pdf in ("large", PDF.ljust(500_000)), ("long", PDF + b"<</Type /Page>>" * 200):
        agent.ask("Hi", conversation=name)
        agent.ask(user(document(pdf)), conversation=name)
    assert [len(each.dialogue) for each in provider.requests] == [1, 3, 1, 2]
    assert controller.history("long").events("window")
