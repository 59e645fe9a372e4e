"""The web page in a real browser."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright
from service_harness import DECAY, ENDLESS, PATIENCE, SPRING, TOKEN, until

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None and not os.environ.get("CI"):
        pytest.skip("there is no chromium on PATH")
    assert chromium, "CI must install chromium"
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=[*QUIET, "--disable-sync"])


@pytest.fixture
def page(browser):
    """It fails its test on a script error, a breach of the page's policy, or a request to another host."""
    page, problems = browser.new_page(viewport={"width": 1440, "height": 1000}), []
    page.on("pageerror", problems.append)
    page.on("console", lambda said: "Content Security Policy" in said.text and problems.append(said.text))
    own = ("http://127.0.0.1:", "blob:http://127.0.0.1:")
    page.on("request", lambda request: request.url.startswith(own) or problems.append(request.url))
    yield page
    page.close()
    assert not problems


def expect_figure(page, alt):
    image = page.get_by_alt_text(alt, exact=True)
    expect(image).to_be_visible()
    assert image.evaluate("image => image.naturalWidth") > 300


def shown_job(page):
    expect(page.locator("#job")).to_be_visible()
    return page.url.partition("#")[2]


def test_a_built_in_model_with_edited_ranges(page, service):
    policy = page.goto(service.url).headers["content-security-policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    page.select_option("#model", "verma2025")
    page.get_by_label("beta_s low").fill("0.4")
    page.get_by_label("Vary kappa").uncheck()
    page.get_by_label("kappa value").fill("0.02")
    page.get_by_label("Vary gamma", exact=True).check()
    page.fill("#samples", "100")
    page.fill("#stop", "30")
    page.click("#submit")
    expect(page.locator("#study-error")).to_contain_text("vary.beta_s")
    page.get_by_label("beta_s high").fill("0.6")
    page.click("#submit")

    job = shown_job(page)
    expect_figure(page, "tornado of cumulative_prevalence")
    expect_figure(page, "output heatmap")
    runs = service.table(job, "runs")
    assert runs["beta_s"].between(0.4, 0.6).all() and "gamma" in runs and "kappa" not in runs
    (top,) = service.table(job, "indices", output="cumulative_prevalence", top=1).itertuples()
    expect(page.locator("#indices tbody tr").first).to_contain_text(f"{top.parameter}{top.prcc:.3f}")
    page.select_option("#output", "I")
    expect_figure(page, "time heatmap of I")


def test_sign_in_upload_warnings_and_names_as_text(page, strict, tmp_path):
    markup = "<img src=x class=injected>"
    model = DECAY.replace("κ", markup) + 'flat = "2 + 0 * k"\n'
    (tmp_path / "decay.toml").write_text(model, encoding="utf-16")
    (tmp_path / "study.toml").write_text('model = "decay.toml"\nsamples = 80\n')
    page.goto(strict.url)
    page.fill("#token", "wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#token-error")).to_be_visible()
    page.fill("#token", TOKEN)
    page.keyboard.press("Enter")

    page.get_by_label("Upload files").check()
    page.set_input_files("#study-file", tmp_path / "study.toml")
    page.click("#submit")
    expect(page.locator("#study-error")).to_contain_text("Send the model file")
    page.set_input_files("#model-file", tmp_path / "decay.toml")
    page.fill("#name", markup)
    page.click("#submit")

    expect_figure(page, "tornado of left")
    for place in ("#job-name", "#jobs [aria-current]", "#indices"):
        expect(page.locator(place)).to_contain_text(markup)
    assert page.locator(".injected").count() == 0
    page.select_option("#output", label="flat (1 warning)")
    expect(page.locator(".finding.warning")).to_contain_text("flat")
    with page.expect_download() as download:
        page.click("#store")
    assert download.value.path().read_bytes() == strict.get(f"/jobs/{shown_job(page)}/store").content


def test_live_progress_and_cancel(page, service):
    page.goto(f"{service.url}/#nobody")
    expect(page.locator("#job-error")).to_contain_text("no job 'nobody'")
    job = service.submit(ENDLESS, SPRING)
    link = page.locator(f"#jobs a[href='#{job}']")
    link.click()

    def done():
        return link.evaluate("link => link.querySelector('progress').value")

    first = until(done)
    until(lambda: done() > first)
    page.click("#cancel")
    expect(link).to_contain_text("cancelled")
    expect(page.locator("#resume")).to_be_visible()
    assert service.job(job)["state"] == "cancelled"
