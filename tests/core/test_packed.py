"""Views and answers survive the flat buffer that carries them to and from the agents."""

import pickle

import numpy as np
import pytest

import edgeopf
from edgeopf._core.packed import Packed, pack, shape_of
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.in_process import solve_in_process
from edgeopf.view import Answer, Line, Settings, View, Violation
from tests.support.opendss import UNBALANCED
from tests.support.planted import ring


def through_the_buffer(kind, records):
    return tuple(pickle.loads(pickle.dumps(pack(kind, list(records)))))


def test_views_and_answers_come_back_as_they_were():
    grid, planted = ring(first=2**53 - 4)
    remarks = {"violations": (Violation("rating", 3, 0.5, (1, 2)),), "notes": ("é", "optimal")}
    phased = build_feeder(edgeopf.load(UNBALANCED), FeederOptions(max_line_loading=90)).views
    views = (*grid.views, *phased)
    answers = (*solve_in_process(phased, Settings())[0], planted[0]._replace(**remarks))
    assert answers[1].flows[0].far_phases
    assert through_the_buffer(View, views) == views
    assert through_the_buffer(Answer, answers) == answers


def test_a_field_is_gathered_into_one_array():
    views = ring()[0].views
    lines = np.frombuffer(pack(View, views).gather("lines"), shape_of(Line).dtype())
    assert lines["tap"].tolist() == [line.tap for view in views for line in view.lines]


def test_what_is_no_record_is_refused():
    with pytest.raises(TypeError, match="expected a View of 11 fields"):
        pack(View, [(1, 2.0)])
    with pytest.raises(ValueError, match="cannot hold 2 records"):
        Packed(View, 2, bytes(96))
