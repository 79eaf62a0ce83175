import pytest
from playwright.sync_api import expect, sync_playwright

from harness.needs import program

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


# Playwright holds an event loop while it is open, so it must not outlast a module of its own.
@pytest.fixture(scope="module")
def browser():
    path = program("chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def page(browser):
    """Its test fails on any error in a script, and on any breach of the content security policy."""
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 800}, timezone_id="UTC") as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))
        yield page
    assert not faults
