import doctest
from pathlib import Path

from anabranch.cli.main import run

PAGE = Path(__file__).parents[2] / "docs" / "planner.md"


def test_the_python_examples_give_what_the_page_shows():
    examples = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert examples.attempted and not examples.failed


def test_the_command_prints_what_the_page_shows(capsys):
    shown = PAGE.read_text(encoding="utf-8").split("$ anabranch ")[1].split("```")[0]
    command, output = shown.split("\n", 1)
    assert run(command.split()) == 0
    assert capsys.readouterr().out == output
