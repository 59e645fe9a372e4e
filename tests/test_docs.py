"""The manual's examples run, in order, a page at a time.

A comment above a block can say `file: NAME`, to save it under that name, or `not run: REASON`.
"""

import re
import shlex
import shutil
import tomllib

import pytest
from commands import ROOT, episense

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (file|not run): (.*?) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for mark, detail, language, code in BLOCK.findall(text):
        if language == "toml":
            assert tomllib.loads(code)
        if mark == "file":
            (tmp_path / detail).write_text(code, encoding="utf-8")
        elif not mark and language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif not mark and language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "episense"
                assert episense(*arguments).out
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!https?:)(.+?)\)", text)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
