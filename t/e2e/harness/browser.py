"""Debian's Chromium, without a window, used as a person would use it.

    def test_something(page, console):
        page.open(console.link)
        page.click("Clients")
        page.wait_text("No clients are set up")

Elements are found by CSS selectors, and links, buttons and folds by their text. Every method waits
for what it needs. The fixture `page` fails its test if the page has logged an error, or has asked
for anything outside the origins that the test opened.
"""

import json
import os
import re
import shutil
import tempfile
from typing import Any, Callable
from urllib.parse import urlsplit

import pytest

from .waiting import becomes_true

CHROMIUM, DRIVER = "/usr/bin/chromium", "/usr/bin/chromedriver"
WIDE, NARROW = (1280, 900), (375, 720)
ENTER, TAB = "\ue007", "\ue004"

_FLAGS = [
    "--headless=new", "--disable-gpu", "--disable-dev-shm-usage", "--lang=en-US",
    "--no-sandbox",  # Chromium's own does not start as root, or in most containers.
    "--disable-background-networking", "--disable-component-update", "--disable-sync",
    "--hide-scrollbars", "--no-first-run", "--no-pings", "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_VISIBLE = "return [...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"


class Browser:
    def __init__(self) -> None:
        """Skips the test if the browser is not installed."""
        advice = "install chromium, chromium-driver and python3-selenium to test the console's page"
        webdriver = pytest.importorskip("selenium.webdriver", reason=advice)
        if not (os.path.exists(CHROMIUM) and os.path.exists(DRIVER)):
            pytest.skip(advice)
        self._home = tempfile.mkdtemp(prefix="tb-browser-")
        options = webdriver.ChromeOptions()
        options.binary_location = CHROMIUM
        for flag in _FLAGS:
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        options.ignore_local_proxy_environment_variables()
        env = {"PATH": os.environ["PATH"], "HOME": self._home, "TMPDIR": self._home}
        service = webdriver.chrome.service.Service(DRIVER, env=env)
        self.driver = webdriver.Chrome(service=service, options=options)

    def close(self) -> None:
        self.driver.quit()
        shutil.rmtree(self._home, ignore_errors=True)


class Page:
    def __init__(self, browser: Browser) -> None:
        self.driver = browser.driver
        self._origins: set[str] = set()
        self._expected_errors: list[str] = []
        self.look(WIDE, "light")

    def look(self, size: tuple[int, int], scheme: str) -> None:
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def open(self, url: str) -> None:
        self._origins.add(urlsplit(url).netloc)
        self.driver.get(url)

    def sign_in(self, console: Any, route: str = "") -> None:
        """Opens the console's link, and then `route`, such as "/clients"."""
        self.open(console.link)
        self.find("#sign-out")
        if route:
            self.go(route)

    def go(self, route: str) -> None:
        self.driver.execute_async_script(
            "addEventListener('hashchange', () => arguments[1](), {once: true});"
            "location.hash = arguments[0]", route,
        )

    @property
    def route(self) -> str:
        return urlsplit(self.driver.current_url).fragment

    def run(self, script: str, *args: Any) -> Any:
        return self.driver.execute_script(script, *args)

    def wait(self, condition: Callable[[], object], what: str) -> None:
        assert becomes_true(condition), f"waited for {what}; the page has:\n{self.text()}"

    def all(self, selector: str) -> list[Any]:
        """The visible elements, without waiting."""
        return self.run(_VISIBLE, selector)

    def texts(self, selector: str) -> list[str]:
        return self.run(_VISIBLE + ".map(e => e.innerText)", selector)

    def text(self, selector: str = "body") -> str:
        return "\n".join(self.texts(selector))

    def find(self, selector: str) -> Any:
        self.wait(lambda: self.all(selector), selector)
        return self.all(selector)[0]

    def wait_text(self, text: str, selector: str = "body") -> None:
        self.wait(lambda: text in self.text(selector), f"{text!r} in {selector}")

    def click(self, text: str, within: str = "body") -> None:
        """Clicks the first link, button or fold that has `text`."""
        selector = f"{within} :is(a, button, summary)"
        script = _VISIBLE + ".find(e => (e.ariaLabel ?? e.innerText).includes(arguments[1]))"
        self.wait(lambda: self.run(script, selector, text), f"a control with {text!r}")
        element = self.run(script, selector, text)
        self.run("arguments[0].scrollIntoView({block: 'center'})", element)
        element.click()

    def press(self, *keys: str) -> None:
        """Types at whatever has the focus."""
        for each in keys:
            self.driver.switch_to.active_element.send_keys(each)

    @property
    def focused(self) -> str:
        return self.run("return document.activeElement.id || document.activeElement.innerText")

    def top_of(self, selector: str) -> float:
        """Its distance from the top of the window."""
        return self.run("return arguments[0].getBoundingClientRect().top", self.find(selector))

    def is_in_view(self, selector: str) -> bool:
        return 0 <= self.top_of(selector) < self.run("return innerHeight")

    def expect_error(self, pattern: str) -> None:
        """The browser logs each request that fails, also one that the page deals with."""
        self._expected_errors.append(pattern)

    def requests(self) -> list[str]:
        """The addresses that the page has asked for since the last call."""
        events = [json.loads(e["message"])["message"] for e in self.driver.get_log("performance")]
        sent = [event for event in events if event["method"] == "Network.requestWillBeSent"]
        return [event["params"]["request"]["url"] for event in sent]

    def close(self) -> list[str]:
        """Returns everything that went wrong behind the test's back."""
        if self.driver.current_url.startswith("http"):
            self.run("localStorage.clear()")
        self.driver.get("about:blank")
        # The browser draws its own controls, such as that of a date, from data: addresses.
        problems = [
            f"the page asked for {url}" for url in self.requests()
            if urlsplit(url.removeprefix("blob:")).netloc not in self._origins
            and not url.startswith("data:")
        ]
        return problems + [
            f"the browser logged {entry['message']}" for entry in self.driver.get_log("browser")
            if entry["level"] in ("WARNING", "SEVERE")
            and not any(re.search(each, entry["message"]) for each in self._expected_errors)
        ]
