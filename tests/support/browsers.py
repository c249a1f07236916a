"""One tab of Chromium or of Firefox, with the same few actions, so that a test of a page runs in both.

Playwright drives Chromium. It drives only its own build of Firefox, so a stock one is driven here through WebDriver
BiDi, the standard protocol that Firefox serves itself.
"""

import base64
import itertools
import json
import os
import re
import shutil
import subprocess
import threading
from abc import ABC, abstractmethod
from contextlib import contextmanager

import pytest
from websockets.sync.client import connect

WIDE, NARROW, HEIGHT = 1280, 390, 800
# Seconds after which a browser is taken to have hung.
PATIENCE = 60

# Beyond what Firefox turns off by itself when it is driven.
_QUIET_FIREFOX = {
    "app.normandy.enabled": False,
    "browser.region.network.url": "",
    "browser.safebrowsing.provider.mozilla.updateURL": "",
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.usage.uploadEnabled": False,
    "dom.push.connection.enabled": False,
    "extensions.systemAddon.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "toolkit.telemetry.enabled": False,
}
QUIET_CHROMIUM = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-pings"]
_WEBDRIVER_KEYS = {
    "Tab": "\ue004",
    "Enter": "\ue006",
    "Shift": "\ue008",
    "Control": "\ue009",
    "PageUp": "\ue00e",
    "PageDown": "\ue00f",
    "End": "\ue010",
    "Home": "\ue011",
    "ArrowLeft": "\ue012",
    "ArrowUp": "\ue013",
    "ArrowRight": "\ue014",
    "ArrowDown": "\ue015",
}


def find_browser(setting, *names):
    """The program that a setting names, or else the first on PATH. Without one a test skips, or in CI fails."""
    path = os.environ.get(setting) or next(filter(None, map(shutil.which, names)), None)
    if not path:
        stop = pytest.fail if os.environ.get("CDM_SURVEIL_NEED_BROWSERS") else pytest.skip
        stop(f"no {names[0]} on PATH or in {setting}")
    return path


class Tab(ABC):
    """`problems` gathers script errors, dialogs and requests to the network, none of which a report should have."""

    def __init__(self):
        self.problems = []
        self._shared = None

    @abstractmethod
    def js(self, function, *arguments):
        """Call a JavaScript function in the page, await it, and return its result."""

    @abstractmethod
    def navigate(self, url): ...

    @abstractmethod
    def reload(self): ...

    @abstractmethod
    def resize(self, width): ...

    @abstractmethod
    def press(self, *keys):
        """Press each in turn, such as "a", "Tab" or "Shift+Tab"."""

    @abstractmethod
    def click_at(self, x, y): ...

    @abstractmethod
    def pdf(self): ...

    def open(self, path, address="", width=WIDE):
        """Load a report afresh."""
        self._shared = None
        # From the same file, only the address would change, and the page would not start afresh.
        self.navigate("about:blank")
        self.resize(width)
        self.navigate(path.as_uri() + address)

    def go_to(self, path, address="", width=WIDE):
        """Type an address. A report takes a second to load, so tests that leave it as they found it share one."""
        if self._shared == path:
            self.resize(width)
            self.navigate(path.as_uri() + (address or "#summary"))
        else:
            self.open(path, address, width)
        self._shared = path
        self.settle()

    def click(self, selector):
        middle = """(selector) => {
            const node = document.querySelector(selector);
            if (!node.closest("header")) node.scrollIntoView({ block: "nearest", inline: "nearest" });
            const box = node.getClientRects()[0];
            return [box.x + box.width / 2, box.y + box.height / 2].map(Math.round);
        }"""
        self.click_at(*self.js(middle, selector))

    def enter(self, selector, value):
        """Put a value into a drop-down or a text box."""
        enter = """(selector, value) => {
            const control = document.querySelector(selector);
            control.value = value;
            for (const name of ["input", "change"]) control.dispatchEvent(new Event(name, { bubbles: true }));
        }"""
        self.js(enter, selector, value)

    def travel(self, steps):
        """Back, or Forward, within one page."""
        travel = """(steps) => new Promise((arrived) => {
            addEventListener("popstate", () => arrived(), { once: true });
            history.go(steps);
        })"""
        self.js(travel, steps)
        self.settle()

    def settle(self):
        """Wait for the page to be laid out and painted."""
        self.js("() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(() => done())))")

    def texts(self, selector):
        """The text of each of these elements that is shown."""
        shown = "(s) => [...document.querySelectorAll(s)].filter((n) => n.checkVisibility()).map((n) => n.textContent)"
        return [" ".join(text.split()) for text in self.js(shown, selector)]

    def value(self, selector):
        return self.js("(selector) => document.querySelector(selector).value", selector)

    @property
    def address(self):
        return self.js("() => location.hash")


def watch(page, problems):
    """Add a Playwright page's errors, dialogs and requests to a list."""
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url))


class ChromiumTab(Tab):
    def __init__(self, page):
        super().__init__()
        self.page = page
        watch(page, self.problems)

    def js(self, function, *arguments):
        return self.page.evaluate(f"(given) => ({function})(...given)", list(arguments))

    def navigate(self, url):
        self.page.goto(url)

    def reload(self):
        self.page.reload()

    def resize(self, width):
        self.page.set_viewport_size({"width": width, "height": HEIGHT})

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def click_at(self, x, y):
        self.page.mouse.click(x, y)

    def pdf(self):
        return self.page.pdf(prefer_css_page_size=True)


class FirefoxTab(Tab):
    def __init__(self, socket):
        super().__init__()
        self._socket = socket
        self._numbers = itertools.count(1)
        self._send("session.new", capabilities={})
        self._send("session.subscribe", events=["log.entryAdded", "browsingContext.userPromptOpened"])
        self._context = self._send("browsingContext.create", type="tab")["context"]

    def _send(self, method, **params):
        number = next(self._numbers)
        self._socket.send(json.dumps({"id": number, "method": method, "params": params}))
        while (message := json.loads(self._socket.recv(PATIENCE))).get("id") != number:
            # An event: a line of the console, which has a level, or a dialog.
            if message["params"].get("level", "error") == "error":
                self.problems.append(message["params"])
        if message["type"] == "error":
            raise RuntimeError(f"{method}: {message['message']}")
        return message["result"]

    def js(self, function, *arguments):
        call = f"(async () => JSON.stringify(await ({function})(...{json.dumps(arguments)}) ?? null))()"
        reply = self._send("script.evaluate", expression=call, target={"context": self._context}, awaitPromise=True)
        if reply["type"] == "exception":
            raise RuntimeError(reply["exceptionDetails"]["text"])
        return json.loads(reply["result"]["value"])

    def navigate(self, url):
        self._send("browsingContext.navigate", context=self._context, url=url, wait="complete")

    def reload(self):
        self._send("browsingContext.reload", context=self._context, wait="complete")

    def resize(self, width):
        self._send("browsingContext.setViewport", context=self._context, viewport={"width": width, "height": HEIGHT})

    def _act(self, device, actions):
        source = {"type": device, "id": device, "actions": actions}
        self._send("input.performActions", context=self._context, actions=[source])

    def press(self, *keys):
        actions = []
        for key in keys:
            held = [_WEBDRIVER_KEYS.get(name, name) for name in key.split("+")]
            actions += [{"type": "keyDown", "value": value} for value in held]
            actions += [{"type": "keyUp", "value": value} for value in reversed(held)]
        self._act("key", actions)

    def click_at(self, x, y):
        press = [{"type": name, "button": 0} for name in ("pointerDown", "pointerUp")]
        self._act("pointer", [{"type": "pointerMove", "x": x, "y": y}, *press])

    def pdf(self):
        a4 = {"width": 21.0, "height": 29.7}
        return base64.b64decode(self._send("browsingContext.print", context=self._context, page=a4)["data"])


def _socket_of(process):
    for line in process.stderr:
        if listening := re.search(r"WebDriver BiDi listening on (\S+)", line):
            return f"{listening[1]}/session"
    raise RuntimeError("Firefox ended before it could be driven")


@contextmanager
def firefox_tab(program, profile):
    """Start Firefox with an empty folder as its profile, on a free port of this computer."""
    settings = (f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in _QUIET_FIREFOX.items())
    (profile / "user.js").write_text("".join(settings))
    command = [program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = _socket_of(process)
            # A pipe that nobody reads would fill, and stop Firefox.
            threading.Thread(target=process.stderr.read, daemon=True).start()
            with connect(url, max_size=None, proxy=None, ping_interval=None) as socket:
                yield FirefoxTab(socket)
        finally:
            process.terminate()
