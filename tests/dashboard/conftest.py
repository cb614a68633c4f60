import pytest

from dashboard.rig import window
from support import need


# Not for the session: Playwright keeps an event loop running, under which asyncio.run fails.
@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = need("chromium")
    playwright.expect.set_options(timeout=60_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    with window(browser) as page:
        yield page
