import re
from pathlib import Path

import pytest

from qbias.output import markdown

pytestmark = pytest.mark.slow  # these run whole commands, many in processes of their own

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
# The examples that the manual gives as refuted. Every other one ends with status 0.
REFUTED = {
    "verify wang-quantile",
    'verify --claim-bias "(1/2 - tau)/f * E(x1^3)/E(x1^2)^2/n"',
    'verify --error "normal(0, 1)" --x "exponential(1)" --no-intercept --tau 0.25 --n 100 '
    '--claim-bias "(1/2 - tau)/f * E(x1^3)/E(x1^2)^2/n"',
}


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", TEXT, re.DOTALL)


@pytest.mark.parametrize("line", sorted(set(re.findall(r"^\$ qbias (.*)", TEXT, re.MULTILINE))))
def test_each_command_runs(cli, line):
    run = cli(line)
    assert run.status == (1 if line in REFUTED else 0)
    assert run.out


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.split("\n")[-2][:30])
def test_each_program_runs(code, capsys):
    exec(code, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("text", blocks("toml"), ids=lambda text: text.split("\n")[1])
def test_each_file_is_confirmed(cli, text):
    Path("study.toml").write_text(text, encoding="utf-8")
    run = cli(f"{'audit' if 'paper =' in text else 'verify'} study.toml --workers 1 --json")
    assert {verdict["verdict"] for verdict in run.data["verdicts"]} == {"confirmed"}


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("reports/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"[^\\]\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in map(markdown.anchor, headings)
