import re
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

import demassim
from demassim.gridding.held_out import CrossValidation
from demassim.report.update_page import update_page
from tests.report.browser import browse
from tests.scenes import centres, hills, scatter, write_grid, write_points

MARKUP = "<blink title='x'>&amp;\"{{ 7 * 7 }}"
NONE = np.empty(0)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.words = [], [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.words.append(data)


def page_without_samples(report):
    return Page(update_page(report, None, NONE, NONE, CrossValidation(NONE, NONE, NONE, NONE)))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """A survey with markup in its name finds a 3 m heap on the left, and a 3 m pit on the right."""
    folder = tmp_path_factory.mktemp("page")
    east, north, noise = scatter(160, 120)
    change = 3.0 * (np.hypot(east - 40, north - 60) < 14) - 3.0 * (np.hypot(east - 120, north - 60) < 12)
    survey = write_points(folder / f"{MARKUP}.las", east, north, hills(east, north) + change + 0.05 * noise + 0.2)
    return demassim.update_model(write_grid(folder / "old.tif", hills(*centres(120, 160))), survey, folder / "new.tif")


@pytest.fixture(scope="module")
def html_file(result):
    return result.report_json.with_suffix(".html")


def test_the_page_is_one_file_with_its_parts_in_order(result, html_file):
    html = html_file.read_text(encoding="utf-8")
    page = Page(html)
    assert "script" not in page.tags and "url(" not in html and "@import" not in html
    assert page.tags.count("img") == 4 and all(link.startswith("data:") for link in page.links)
    parts = [
        "Vertical datum",
        "What was assumed",
        "Verdict",
        "Summary",
        "Before.",
        "After.",
        "Change.",
        "Sigma.",
        "Volumes",
        "Height removed",
        "QQ plot",
    ]
    places = [
        page.text.index(part) for part in [*parts, "Covariance (m²)", "Cross-validation", "Settings", "Signature"]
    ]
    assert places == sorted(places)
    assert "checkpoint" not in page.text.lower()
    change = result.report["change"]
    assert f"{change['fill_m3']:,.0f} ± {change['fill_sigma_m3']:,.0f} m³ of fill" in page.text


def test_markup_in_any_field_shows_as_text(result):
    def marked(value):
        if isinstance(value, dict):
            return {
                key: item if key in ("verdict", "method", "policy", "sensor") else marked(item)
                for key, item in value.items()
            }
        if isinstance(value, list):
            return [marked(item) for item in value]
        return MARKUP if isinstance(value, str) else value

    report = marked(result.report) | {"warnings": [MARKUP], "notes": [MARKUP]}
    strip = {"source_id": MARKUP, "length_m": 9, "along_m": [0, 9], "removed_m": [0, 1], "sigma_m": [0.1, 0.1]}
    report["drift"] |= {"strips": [strip], "sensor": "lidar"}
    page = page_without_samples(report)
    assert "blink" not in page.tags
    assert f"Line 1 (source id {MARKUP})" in page.text and f"Warnings {MARKUP}" in page.text


def test_a_rejected_survey_gets_its_reasons_and_no_results(result):
    check = {"name": "bias", "verdict": "fail", "reason": "it lies 40 m too high"}
    nothing = {
        "acceptance": {"verdict": "fail", "checks": [check]},
        "cells": None,
        "change": None,
        "covariance": dict.fromkeys(result.report["covariance"]),
        "cross_validation": {"points": 0},
    }
    page = page_without_samples(result.report | nothing)
    assert "the model was not updated" in page.text and "Bias Fail It lies 40 m too high." in page.text
    assert "img" not in page.tags and "Volumes" not in page.text and "None" not in page.text


def test_a_shift_is_told_in_compass_directions(result):
    shift = {"shift_east_m": -1.5, "shift_north_m": 0.5, "sigma_east_m": 0.1, "sigma_north_m": 0.2}
    page = page_without_samples(result.report | {"alignment": result.report["alignment"] | shift | {"applied": True}})
    assert "1.50 ± 0.10 m west and 0.50 ± 0.20 m north of the old model. This shift was removed." in page.text


def test_a_browser_shows_the_file_name_as_text_and_the_heap_left_of_the_pit(chromium, html_file, tmp_path):
    shot = tmp_path / "page.png"
    seen = browse(chromium, html_file, "--dump-dom", f"--screenshot={shot}", "--window-size=1100,2600")
    page = Page(seen.stdout)
    assert f"{MARKUP}.las" in page.text and "blink" not in page.tags
    assert "CONSOLE" not in seen.stderr  # where a blocked request or a malformed chart would be reported

    with Image.open(shot) as image:
        pixels = np.asarray(image.convert("RGB"))[:, :550]
    # Only the heap and the pit are solid blocks of the ends of the change map's colours.
    solid = [(pixels == colour).all(axis=2) for colour in ((0x17, 0x49, 0x8A), (0x8C, 0x1C, 0x13))]
    heap, pit = (np.nonzero(mask & np.roll(mask, 20, 0) & np.roll(mask, 10, 0))[1] for mask in solid)
    assert min(heap.size, pit.size) > 1000
    assert heap.mean() + 200 < pit.mean()


def test_the_report_prints_on_a_few_pages(chromium, html_file, tmp_path):
    browse(chromium, html_file, f"--print-to-pdf={tmp_path / 'page.pdf'}")
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 8
