import pytest

pytest.importorskip("matplotlib")

from benchmarks.paper import intermittent, rigid


@pytest.mark.parametrize(
    ("draw", "finding"),
    [(intermittent.figure_5, "code (5, 1, 5): 0.5262179297"), (rigid.figure_6, "k₁ = 9, 3.9573")],
)
def test_a_figure_is_drawn_and_reports_its_reference_value(tmp_path, draw, finding):
    assert finding in draw(tmp_path / "figure.png")[0]
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
