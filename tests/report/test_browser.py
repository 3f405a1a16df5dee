import json
import os
import shutil
import socket
import subprocess

import pytest

CHROMIUM = shutil.which("chromium")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe"
)
PHONE = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}

pytestmark = pytest.mark.skipif(CHROMIUM is None or os.name != "posix", reason="needs chromium on PATH")


class Tab:
    """A tab that is driven by the DevTools protocol, and keeps the events that it hears."""

    def __init__(self, channel):
        self._channel, self._buffer, self._session, self.events = channel, b"", {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Log"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        self._channel.sendall(
            json.dumps({"id": 1, "method": method, "params": params} | self._session).encode() + b"\0"
        )
        while "id" not in (message := self._receive()):
            pass
        return message["result"]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.heard("Page.loadEventFired"):
            self._receive()

    def evaluate(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def requests(self):
        addresses = [each["request"]["url"] for each in self.heard("Network.requestWillBeSent")]
        return [address for address in addresses if not address.startswith("data:")]

    def _receive(self):
        while b"\0" not in self._buffer:
            received = self._channel.recv(2**20)
            assert received, "Chromium has quit."
            self._buffer += received
        text, _, self._buffer = self._buffer.partition(b"\0")
        self.events.append(json.loads(text))
        return self.events[-1]


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    ours, theirs = socket.socketpair()
    ours.settimeout(120)
    # Chromium reads commands from descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&0', "sh", CHROMIUM, *flags]
    with ours, subprocess.Popen(command, stdin=theirs, stderr=subprocess.DEVNULL) as browser:
        theirs.close()
        try:
            yield Tab(ours)
        finally:
            browser.terminate()


def test_the_page_requests_nothing_and_shows_names_as_text(tab, page):
    tab.call("Emulation.setDeviceMetricsOverride", **PHONE)
    tab.open(page.path)
    assert tab.evaluate("document.scripts.length") == 0
    assert tab.evaluate("document.querySelector('#suspects tbody th').innerText") == "<script>"
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert tab.evaluate("getComputedStyle(document.body).maxWidth") != "none"
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert tab.requests() == [page.path.as_uri()]
    # Anything that the security policy blocked would be logged.
    assert tab.heard("Log.entryAdded") == []


def test_a_request_would_be_noticed_and_blocked(tab, page, tmp_path):
    spoilt = tmp_path / "spoilt.html"
    spoilt.write_bytes(page.path.read_bytes().replace(b"<main>", b'<main><img src="beside.png">'))
    tab.open(spoilt)
    assert (tmp_path / "beside.png").as_uri() in tab.requests()
    assert [each["blockedReason"] for each in tab.heard("Network.loadingFailed")] == ["csp"]
