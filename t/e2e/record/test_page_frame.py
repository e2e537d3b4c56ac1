"""The console's page in Chromium: signing in, the overview, the clients, and the keyboard."""

from fakes.script import HttpError, Usage
from harness.browser import ENTER, NARROW, TAB
from harness.clients import ClientsRig
from harness.console import Console
from harness.postgres import ON_POSTGRES
from harness.spending import PRICED, not_near_midnight


def test_a_shared_link_survives_signing_in(page, console):
    console.instance.agent().ask("Where is Bern?", conversation="trip")
    page.expect_error("api/session .* 401")

    page.open(f"{console.origin}/#/conversations/default/trip?turn=1")
    page.find("#token")
    page.press("not the token", ENTER)
    page.wait_text("That is not the console's token", "[role=alert]")
    assert "Bern" not in page.text()
    page.press(f" {console.token} ", ENTER)  # The wrong one is selected, so this replaces it.

    page.wait_text("Where is Bern?", ".turn.target")
    page.driver.refresh()
    page.wait_text("Where is Bern?", ".turn.target")
    session = page.run("return Object.values(localStorage)")
    assert len(session) == 1 and console.token not in session[0]

    page.click("Sign out")
    page.find("#token")
    assert "Bern" not in page.text()
    assert console.send("GET", "/api/status", secret=session[0]).status == 401


def test_a_new_instance_says_what_to_do_next_and_the_keyboard_reaches_it(page, console):
    page.sign_in(console)
    assert page.route == "/", "the token must not stay in the address"
    page.wait_text("No model has been asked in this period")
    page.wait_text("No budget is set")

    page.driver.refresh()
    page.find(".tiles")
    page.press(TAB)
    assert page.focused == "skip" and page.is_in_view("#skip")
    page.press(ENTER, TAB)
    assert (page.focused, page.route) == ("7 days", "/")
    page.press("/")
    assert page.focused == "search"
    page.wait_text("No conversations yet")
    page.press("a/b")
    page.wait_text("Nothing matches")
    assert page.route == "/conversations?q=a%2Fb"

    page.click("Clients")
    page.wait_text("No clients are set up")
    page.go("/nowhere")
    page.wait_text("No such page")

    console.instance.agent().ask("Hi")
    page.click("Overview")
    page.wait_text("No prices are set, so the charts count tokens")


@not_near_midnight
def test_the_overview_has_spending_budgets_open_turns_and_failures(page, sandbox):
    rig = ClientsRig(sandbox, {"ci": {"daily_usd": 5.0}, "ann": {}}, PRICED)
    console = Console(sandbox, rig.controller)
    rig.start()
    for client, usage in ("ci", Usage(1_000_000, 100_000)), ("ann", Usage(100_000, 0)):
        rig.provider.reply("OK", usage=usage)
        rig.agent(client).ask("Hi")
    rig.provider.reply(HttpError(403, "The key may not use this model"))
    rig.agent("ann").start("Hi", conversation="refused").error()
    turn, reply = rig.held_turn("ann", "slow")

    page.sign_in(console)

    page.wait_text("Cost today\n$4.80", ".tiles")
    assert "The highest is $4.80" in page.find(".chart").get_attribute("aria-label")
    assert page.texts("[data-key='Cost by client'] .meter") == ["ci\n$4.50", "ann\n$0.30"]
    assert page.texts("[data-key='Cost by model'] .meter") == ["main\n$4.80"]
    assert page.texts(".meter.warn") == ["ci today\n$4.50 of $5.00 (90%)"]
    assert page.texts("[data-key='Open turns'] td > div")[:4] == ["slow", "ann", "main", "Running"]
    assert "1 ready" in page.text("[data-key=Models]")
    for card in "Open turns", "Models":
        assert ("Only at this replica" in page.text(f"[data-key='{card}']")) == ON_POSTGRES
    page.wait_text("The key may not use this model", "[data-key='Recent failures']")
    page.look(NARROW, "dark")
    assert page.run("return document.documentElement.scrollWidth") <= NARROW[0]

    page.click("refused")
    page.wait_text("The key may not use this model", ".turn.target")
    reply.finish()
    turn.complete()


def test_a_client_is_paused_and_resumed(page, sandbox, protocol):
    rig = ClientsRig(sandbox, {"ci": {}, "web": {}, "old": {"paused": True}})
    console = Console(sandbox, rig.controller)
    rig.start()
    page.sign_in(console, "/clients")

    page.click("Pause ci")
    page.wait_text("Paused", "[data-key=ci]")
    assert rig.http("ci").post(protocol.request("Hi")).status == 403
    assert rig.http("web").post(protocol.request("Hi")).status == 200

    assert page.focused == "Resume"
    page.press(ENTER)
    page.wait_text("ci can take turns again")
    assert rig.http("ci").post(protocol.request("Hi")).status == 200

    page.expect_error("api/resume .* 409")
    page.click("Resume old")
    page.wait_text("paused", "[role=alert]")
    assert rig.figures("old")["paused"]


def test_the_page_outlasts_a_restart(page, console):
    console.instance.agent().ask("Still here", conversation="work")
    page.sign_in(console, "/conversations/default/work")
    page.wait_text("Still here")
    page.expect_error("api/.* (net::ERR_|.* (401|503))")

    console.instance.quit()
    page.wait_text("Tightbeam does not answer", "#trouble")
    assert "Still here" in page.text()

    console.instance.start()
    page.wait_text("Your session has ended")
    page.press(console.token, ENTER)
    page.wait_text("Still here")
    assert page.text("#trouble") == ""
