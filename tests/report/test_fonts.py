import json
import warnings
from io import BytesIO

import pytest
from examples import arrays_of, data_of, quick_fit, simulated

import driftscape as ds
from driftscape.report import style as fonts
from driftscape.report.style import axes_for, literal, off_screen


def test_a_character_that_the_usual_font_lacks_comes_from_another():
    name = "\N{SCRIPT SMALL G}3"  # not in DejaVu Sans, but in STIX, which Matplotlib also brings
    with off_screen(), warnings.catch_warnings(action="error"):
        ax = axes_for(None)
        ax.set_xticks([0, 1], [literal(name), literal(name)])
        ax.figure.savefig(BytesIO(), format="png")
    assert ax.get_xticklabels()[1].get_text() == name


def test_names_that_no_font_has_are_numbered_and_said(tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_has_font", str.isascii)
    names = ["東京都", "大阪府", "東京都_2", *(f"s{i}" for i in range(13))]
    fit = quick_fit(data_of(*arrays_of(simulated().data), samples=names))
    with off_screen(), fonts.numbering() as numbers:
        labels = {label.get_text() for label in ds.plots.ancestry_bars(fit).get_xticklabels()}
    assert {"#1", "#2", f"#{numbers['東京都']}_2"} <= labels

    only_bars = [figure for figure in fit.figures() if figure.name == "ancestry"]
    monkeypatch.setattr(fit, "figures", lambda: only_bars)
    with pytest.warns(UserWarning, match=f'#{numbers["大阪府"]} is "大阪府"'):
        fit.write(tmp_path)
    assert "No installed font" in json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))["warnings"][-1]
