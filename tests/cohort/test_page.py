"""The page of 500 subjects, opened from disk in Chromium."""

import shutil

import numpy as np
import pytest

from jaxreg.cohort.summary import summarize
from jaxreg.image import preview

api = pytest.importorskip("playwright.sync_api")
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")
ODD = 'a "#b" </script><img src=x>'


def write_study(folder):
    random, reports = np.random.default_rng(0), []
    for number in range(500):
        (folder / f"s{number}").mkdir()
        paths = [f"s{number}/{kind}.png" for kind in ("thumbnail", "worst #place")]
        for path in paths:
            (folder / path).write_bytes(preview.png([random.random((8, 24, 3))]))
        volumes = {str(label): {"volume": random.uniform(900, 1100), "coverage": 1.0} for label in range(1, 31)}
        measures = {
            "similarity": 0.8 + number * 37 % 500 / 5000,
            "scale": random.uniform(0.97, 1.03),
            "labels": volumes,
        }
        reports.append({"subject": f"s{number}", "status": "ok", "doubts": {}, "pictures": paths} | measures)
    reports[7]["scale"], reports[9]["labels"]["12"]["volume"] = 1.3, 100.0
    reports[300] = {"subject": ODD, "status": "bad-input", "cause": "It is <b>cut</b> short."}
    summarize(reports, folder)
    return reports


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a study #1")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield browser, (folder / "report.html").as_uri(), write_study(folder)
        browser.close()


@pytest.fixture
def page(study):
    page, errors = study[0].new_page(offline=True), []
    page.asked = []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("requestfailed", lambda request: errors.append(request.url))
    page.on("request", lambda request: page.asked.append(request.url))
    page.goto(study[1])
    yield page
    assert errors == [] and all(url.startswith("file:") for url in page.asked)
    page.close()


def shown(page):
    return page.locator("tbody:not([hidden]) th").all_text_contents()


def test_it_opens_worst_first_and_loads_only_the_pictures_in_view(page):
    assert shown(page)[:3] == [ODD, "s9", "s7"] and len(shown(page)) == 500
    page.wait_for_function("document.querySelector('img').naturalWidth > 0")
    assert len(page.asked) < 200
    page.locator("img").last.scroll_into_view_if_needed()
    page.wait_for_function("[...document.images].at(-1).naturalWidth > 0")


def test_it_sorts_by_any_column_with_empty_cells_last(page, study):
    first = shown(page)
    rising = [x["subject"] for x in sorted((x for x in study[2] if "scale" in x), key=lambda x: x["similarity"])]
    for expected in ([*rising, ODD], [*rising[::-1], ODD], first):
        page.locator("thead").get_by_text("Similarity").click()
        assert shown(page)[:20] + shown(page)[-20:] == expected[:20] + expected[-20:]
    page.locator("thead").get_by_text("Subject").click()
    assert shown(page)[1:12] == [f"s{n}" for n in range(11)]


def test_it_filters_by_words_by_state_and_by_a_bar_of_a_distribution(page):
    page.fill("#find", "Voxel size")
    assert shown(page) == ["s7"] and page.text_content("#count") == "1 of 500 shown"
    page.fill("#find", "")
    page.select_option("#kind", label="those that need a look")
    assert shown(page) == [ODD, "s9", "s7"]
    page.get_by_text("Reset").click()
    api.expect(page.locator("#count")).to_have_text("500 of 500 shown")
    page.select_option("#label", "12")
    page.locator("#distributions figure", has_text="Volume").locator("button").first.click()
    assert shown(page) == ["s9"] and page.locator("tbody:not([hidden]) .flag").all_text_contents() == ["⚠ 100"]
