import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", TEXT, re.DOTALL)


@pytest.mark.parametrize("line", sorted(set(re.findall(r"^\$ qbias (.*)", TEXT, re.MULTILINE))))
def test_each_command_runs(cli, line):
    run = cli(line)
    assert run.status in (0, 1) and run.out


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.split("\n")[-2][:30])
def test_each_program_runs(code, capsys):
    exec(code, {})
    assert capsys.readouterr().out


def test_the_study_file_is_confirmed(cli):
    Path("study.toml").write_text(*blocks("toml"), encoding="utf-8")
    assert cli("verify study.toml").status == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target
        assert path.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}" in path.read_text("utf-8").lower()
