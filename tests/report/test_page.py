import base64
import re
import shutil
from xml.etree import ElementTree

import pytest
import torch

from mtsinfer.diagnostics.verdicts import Check, Diagnostics

MARKUP = '<img src=x onerror="document.title=1">'
NAMES = [MARKUP, r"$\nope_$ & 到着率", "{{ 7 * 7 }}\x00" + "long" * 30]


@pytest.fixture(scope="module")
def awkward(make_posterior):
    """A failed fit with markup wherever a user's text can go."""
    return make_posterior(
        [0.0, 1.7e9, 2.0],
        torch.eye(3),
        NAMES,
        observed=torch.zeros(1, 7),
        output_names=[f"<b>$_${index}" for index in range(7)],
        traces={f"{scale}/{MARKUP}$_$": torch.rand(5, 2) for scale in ("fast", "slow")},
        settings={MARKUP: {"option": MARKUP}},
        failures={MARKUP: 3},
        diagnostics=Diagnostics([Check(MARKUP, MARKUP, 0.001, "fail", f"{MARKUP} does not fit.")]),
    )


@pytest.fixture(scope="module")
def pages(awkward, make_estimate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    awkward.report(folder / "posterior.html")
    make_estimate([1.0, 2.0], torch.eye(2)).report(folder / "estimate.html")
    return folder


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        try:
            chromium = driver.chromium.launch(executable_path=program)
        except playwright.Error as error:
            pytest.skip(f"Chromium does not start here: {error.message.splitlines()[0]}")
        yield chromium
        chromium.close()


@pytest.mark.parametrize("kind", ["posterior", "estimate"])
@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_opens_offline_with_the_verdict_first(browser, pages, kind, width):
    with browser.new_context(viewport={"width": width, "height": 700}, offline=True) as context:
        page, requests, complaints = context.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address := (pages / f"{kind}.html").as_uri())

        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert not complaints
        sections = page.eval_on_selector_all("section", "all => all.map(each => each.id)")
        assert (
            " ".join(sections) == "verdict parameters pairs predictive traces checks failures configuration"
        )
        assert page.locator("#verdict .headline").bounding_box()["y"] < 200
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        images = page.evaluate("[...document.images].map(each => [each.width, each.naturalWidth])")
        assert len(images) == 4
        assert all(natural > 0 and shown > 0.5 * natural for shown, natural in images)


def test_markup_stays_text_in_the_browser(browser, pages):
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.goto((pages / "posterior.html").as_uri())
        assert page.locator("[onerror], script").count() == 0
        assert page.locator("tbody th").all_text_contents() == [name.replace("\x00", "") for name in NAMES]
        for section in ("verdict", "checks", "failures", "configuration"):
            assert MARKUP in page.inner_text(f"#{section}")
        assert "Do not rely on this fit" in page.inner_text("#verdict")


def test_markup_stays_text_in_the_plots(pages):
    sources = re.findall(r"svg\+xml;base64,([^\"]+)", (pages / "posterior.html").read_text(encoding="utf-8"))
    texts = {text for each in sources for text in ElementTree.fromstring(base64.b64decode(each)).itertext()}
    assert {NAMES[1], "<b>$_$0", f"{MARKUP}$_$"} <= texts


def test_an_estimates_page_keeps_its_two_errors_apart(pages):
    page = (pages / "estimate.html").read_text(encoding="utf-8")
    assert "<h1>Maximum likelihood estimate</h1>" in page
    assert {"stderr", "mc_error"} <= set(re.findall(r'<th scope="col">(.*?)</th>', page))


def test_a_fit_without_predictive_traces_or_checks_says_so(make_posterior, tmp_path):
    bare = make_posterior(predictive=torch.empty(0, 0), traces={}, diagnostics=Diagnostics())
    bare.report(tmp_path / "new" / "report.html")
    page = (tmp_path / "new" / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("unchecked", "no outputs simulated", "Nothing was recorded"))


def test_the_notebook_display_escapes_names_and_styles_only_itself(awkward):
    fragment = awkward._repr_html_()
    assert MARKUP not in fragment
    assert "Do not rely on this fit" in fragment
    style = re.sub(r"/\*.*?\*/|@media[^{]*\{", "", re.search(r"<style>(.*)</style>", fragment, re.S)[1])
    selectors = [each.strip() for rule in re.findall(r"([^{}]+)\{", style) for each in rule.split(",")]
    assert selectors
    assert all(selector.startswith(".mtsinfer") for selector in selectors)
