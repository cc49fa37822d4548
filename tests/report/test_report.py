"""The HTML report and the terminal summary."""

import math
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import edgeopf
from edgeopf.demo import FEEDER
from edgeopf.grid import build
from edgeopf.grid.check_network import Network
from edgeopf.report import sections
from edgeopf.report.binding import binding_limits
from edgeopf.report.charts import Limit, Series, Span, line_chart
from edgeopf.report.layout import Forest, place
from edgeopf.report.solution import solution_page
from edgeopf.report.text import summary
from edgeopf.report.units import data_size, duration, number
from edgeopf.view import Output
from tests.support.cases import matpower, pglib
from tests.support.planted import changed, feeder, plant, result_of, ring, with_bus, with_part


class Page(HTMLParser):
    """The elements as (name, attributes), and the text."""

    def __init__(self, markup):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(markup)
        for _, attributes in self.elements:
            for key in attributes.keys() & {"d", "x", "y", "cx", "cy", "viewbox", "x1", "y1"}:
                assert not re.search("nan|inf", attributes[key])

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))

    def handle_data(self, data):
        self.text += f"{data}\n"

    def count(self, *names):
        return sum(name in names for name, _ in self.elements)


def solved(path):
    case = edgeopf.load(path)
    return edgeopf.solve(case), build(case)


def test_the_page_is_complete_and_self_contained():
    markup = solution_page(*solved(FEEDER))
    page = Page(markup)
    for heading in ("Voltage", "Price", "Voltage profile", "Dispatch", "Binding limits"):
        assert f"\n{heading}\n" in page.text
    assert "primal residual" in page.text
    assert (page.count("circle"), page.count("rect"), page.count("svg")) == (2 * 22, 2 * 8, 4)
    assert "bus 22\nmaximum voltage\n1.05 p.u." in page.text
    assert not re.search(r"<script|src=|url\(|@import|//", markup)


def test_users_text_stays_text():
    name = '<b>x</b>"><script>=1+1&amp;\x1b[2J'
    grid, answers = ring()
    names = {"bus_names": {3: name}, "generator_names": {1: name}, "branch_names": {1: name}}
    grid = replace(with_bus(grid, 3, v_min=1.0), name=f"{name}\udcff", notices=(name,), **names)
    result = result_of(grid, answers)
    page = Page(solution_page(result, grid).encode().decode())
    assert page.count("b", "script") == 0
    assert f"bus 3 ({name}): 0.02 p.u. under its minimum" in page.text
    assert "\x1b" not in summary(result)
    assert "<b>x</b>" in summary(result)


def test_the_summary_uses_the_names_that_the_user_knows():
    grid, answers = ring()
    grid = with_part(grid, "lines", 3, rating=5.0)
    grid = replace(grid, generator_names={2: "sgen 0"}, branch_names={3: "trafo 1"})
    text = summary(result_of(grid, answers))
    assert "of a rating (trafo 1)" in text
    assert re.search(r"sgen 0 +4 +20.00 +10.00", text)


def test_binding_limits():
    grid, answers = ring()
    grid = with_bus(with_bus(grid, 3, v_min=0.98), 1, v_min=1.04, v_max=1.04)
    grid = with_part(grid, "generators", 2, p_min=0.2, p_max=0.2, q_max=0.1)
    grid = with_part(with_part(grid, "lines", 2, angle_max=0.07), "lines", 3, rating=0.1)
    found = [limit[:3] for limit in binding_limits(result_of(grid, answers), grid)]
    assert found == [
        ("branch", 2, "maximum angle"),
        ("branch", 3, "rating"),
        ("bus", 3, "minimum voltage"),
        ("generator", 2, "maximum reactive power"),
    ]


@pytest.mark.parametrize(
    ("room", "expected"), [(0, ["apparent-power rating", "capability curve"]), (0.001, [])]
)
def test_a_circle_and_a_curve_bind(room, expected):
    grid, answers = ring()  # generator 2 gives 0.2 + 0.1j
    limits = {"s_max": 0.05**0.5 + room, "capability": ((0.6, 0.8, 0.2 + room),)}
    grid = with_part(grid, "generators", 2, **limits)
    assert [limit.limit for limit in binding_limits(result_of(grid, answers), grid)] == expected


@pytest.mark.parametrize("size", [1e200, 1.7e308])
def test_a_diverged_solve_still_has_a_page(size):
    grid, answers = ring()
    answers = changed(answers, 4, vm=size, price_p=size, outputs=(Output(2, size, -size),))
    result = result_of(grid, changed(answers, 1, price_p=-size, history=()))
    assert "Do not use them as set-points" in Page(solution_page(result, grid)).text
    assert "not converged" in summary(result)


def test_a_lone_bus_has_a_page():
    grid, answers = plant({7: 1 + 0j}, [], {7: 0j}, [7])
    assert Page(solution_page(result_of(grid, answers), grid)).count("rect") == 2


def test_the_page_stays_small_at_2000_buses_and_says_what_it_leaves_out(monkeypatch):
    grid, answers = feeder(2000, step=0.002)
    result = result_of(grid, answers)
    markup = solution_page(result, grid)
    assert len(markup) < 2e6
    assert Page(markup).count("circle", "rect") == 4000
    monkeypatch.setattr(sections, "MAX_DRAWN_BUSES", 1000)
    monkeypatch.setattr(sections, "MAX_ROWS", 100)
    page = Page(solution_page(result, grid))
    assert "drawn for up to 1,000 buses" in page.text
    assert "The first 100 of 2,000 are shown" in page.text


def two_rings():
    return ring()[0].views + ring(first=10)[0].views


@pytest.mark.parametrize("source", [FEEDER, matpower("case118"), pglib("case3_lmbd"), two_rings])
def test_the_layout_keeps_neighbours_near_and_buses_apart(source):
    network = Network(source() if callable(source) else build(edgeopf.load(source)).views)
    spots = place(Forest(network)) @ [1, 1j]
    apart = abs(spots[:, None] - spots)[np.triu_indices(network.size, 1)]
    assert apart.min() > 0.02
    assert np.median(abs(spots[network.start] - spots[network.end])) < 1.5


def curve(chart):
    return next(a["d"] for _, a in Page(chart.markup).elements if a.get("class") == "series")


@pytest.mark.parametrize("gap", [None, math.nan, math.inf, 0.0])
def test_a_chart_leaves_gaps(gap):
    series = Series("a", range(5), [1, 10, gap, 100, 1000])
    chart = line_chart([series], x_label="x", y_label="y", log_y=True)
    assert re.sub(r"[^ML]", "", curve(chart)) == "MLML"
    assert "1e0\n1e1\n1e2\n1e3\n" in Page(chart.markup).text


@pytest.mark.parametrize("values", [[], [None], [0], [5, 5], [1, 1 + 1e-15], [1e-320, 0]])
def test_a_chart_takes_any_range(values):
    extras = {"spans": [Span(-9, 9, "<i>")], "limits": [Limit(math.inf)]}
    chart = line_chart(
        [Series("<i>", range(len(values)), values)], x_label="", y_label="", **extras
    )
    assert len(re.findall("[ML]", curve(chart))) == sum(value is not None for value in values)
    assert chart.markup.count("<i>") == 0


def test_numbers():
    values = [0, -1e-9, 0.012345, 12.5, 1234567.8, 1e15]
    assert list(map(number, values)) == [
        "0",
        "-1.00e-09",
        "0.01235",
        "12.50",
        "1,234,568",
        "1.00e+15",
    ]
    assert [duration(2.5), duration(0.00123), duration(4e-7)] == ["2.50 s", "1.23 ms", "0.400 us"]
    assert [data_size(999), data_size(193_400)] == ["999 B", "193 kB"]
