import random
from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from edgeopf.errors import InputError
from edgeopf.fleet.provision import areas
from edgeopf.grid import Grid
from edgeopf.transport.topics import is_name
from edgeopf.view import Generator, Line, View


def views_of(count, pairs):
    lines = [Line(row, a, b, 0.01, 0.02) for row, (a, b) in enumerate(pairs, start=1)]
    return [
        View(i, 0, 0, 0, 0, 0.9, 1.1, lines=tuple(x for x in lines if i in x[1:3]))
        for i in range(1, count + 1)
    ]


def chain(count):
    return views_of(count, [(i, i + 1) for i in range(1, count)])


def is_connected(buses, near):
    reached = [min(buses)]
    for bus in reached:
        reached += [other for other in near[bus] if other in buses and other not in reached]
    return set(reached) == buses


def test_any_grid_splits_into_any_number_of_connected_areas():
    rng = random.Random(1)
    for _ in range(40):
        size = rng.randint(2, 25)
        pairs = [(rng.randint(1, i - 1), i) for i in range(2, size + 1)]
        pairs += [tuple(rng.sample(range(1, size + 1), 2)) for _ in range(rng.randint(0, 4))]
        views = views_of(size, pairs)
        for count in range(1, size + 1):
            hosts = areas.split(views, count)
            assert sorted(hosts) == list(range(1, size + 1))
            assert len(set(hosts.values())) == count
            for name in set(hosts.values()):
                members = {bus for bus in hosts if hosts[bus] == name}
                assert is_connected(members, areas.neighbours(views))


def with_devices(views, sites, names=()):
    """The first bus is the substation."""
    unit = (Generator(1, 0, 1, 0, 0),)
    views = [view._replace(generators=unit * (view.id in sites)) for view in views]
    views[0] = views[0]._replace(reference_angle=0.0)
    return Grid("grid", 1.0, tuple(views), dict(enumerate(names, start=1)))


def test_each_bus_joins_the_nearest_device_and_each_area_is_connected():
    rng = random.Random(2)
    for _ in range(40):
        size = rng.randint(2, 25)
        pairs = [(rng.randint(1, i - 1), i) for i in range(2, size + 1)]
        pairs += [tuple(rng.sample(range(1, size + 1), 2)) for _ in range(rng.randint(0, 4))]
        sites = {1, *rng.sample(range(1, size + 1), size // 4)}
        grid = with_devices(views_of(size, pairs), sites - {1})
        hosts = areas.by_devices(grid)
        links = csr_array(([1] * len(pairs), np.transpose(pairs)), (size + 1, size + 1))
        hops = shortest_path(links, directed=False, unweighted=True)
        assert set(hosts.values()) == {f"bus-{site}" for site in sites}
        for site in sites:
            members = {bus for bus in hosts if hosts[bus] == f"bus-{site}"}
            assert is_connected(members | {site}, areas.neighbours(grid.views))
            assert all(hops[site, bus] == min(hops[list(sites), bus]) for bus in members)


def test_a_unit_with_a_fixed_output_gets_no_node():
    views = chain(2)
    views[1] = views[1]._replace(generators=(Generator(1, 0.5, 0.5, 0, 0),))
    views[0] = views[0]._replace(reference_angle=0.0)
    assert areas.by_devices(Grid("grid", 1.0, tuple(views))) == {1: "bus-1", 2: "bus-1"}


def test_nodes_are_named_after_their_buses_where_that_is_safe():
    names = {
        "Mühle Süd": "Muhle-Sud",
        "a b": "a-b-2",
        "a-b": "a-b",
        "A-B": "A-B-4",
        "../../etc/x": "etc-x",
        "+/#": "bus-6",
        "Operator": "Operator-7",
        "nul": "bus-nul",
        "变电站": "bus-9",
        "x" * 99: "x" * 40,
        "": "bus-11-2",
        "bus-11": "bus-11",
        "632": "632",
    }
    hosts = areas.by_devices(with_devices(chain(len(names)), range(99), names))
    assert list(hosts.values()) == list(names.values())
    assert all(map(is_name, hosts.values()))


def test_a_new_device_does_not_take_the_name_of_a_running_one():
    before = areas.by_devices(with_devices(chain(2), [], ["a b", "a-b"]))
    after = areas.by_devices(with_devices(chain(2), [2], ["a b", "a-b"]), {1: before[1]})
    assert after == {1: "a-b", 2: "a-b-2"}


def test_a_chain_splits_evenly_and_islands_can_share_a_node():
    assert set(Counter(areas.split(chain(20), 4).values()).values()) == {5}
    assert len(set(areas.split(views_of(4, []), 2).values())) == 2


def test_an_edit_moves_no_bus_to_another_device():
    before = areas.split(chain(8), 2)
    after = areas.split(chain(14), 2, before)
    assert after == before | dict.fromkeys(range(9, 15), before[8])


@pytest.mark.parametrize("count", [0, 4])
def test_an_impossible_split_is_refused(count):
    with pytest.raises(InputError, match=f"3 buses into {count} areas"):
        areas.split(chain(3), count)


@pytest.mark.parametrize(
    "content",
    [
        b"1,west\n2,west\n3,east",
        b"Plan 7, draft\r\n\r\nBus;Node\r\n1,0;west\r\n;\r\n2,0;west\r\n3,0E+00;east\r\n",
        "note\tArea\tbus\n\xe9\twest\t1\n\twest\t2\n\teast\t3\n".encode("utf-16"),
        b'\xef\xbb\xbf# by site\n"bus", "node"\n1, "west"\n2, "west"\n3, "east"\n',
    ],
)
def test_a_map_reads_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "map.csv").write_bytes(content)
    hosts = areas.read_map(tmp_path / "map.csv", Grid("chain", 1.0, chain(4)))
    assert hosts == {1: "west", 2: "west", 3: "east", 4: "bus-4"}


def test_every_fault_of_a_map_is_listed(tmp_path):
    path = tmp_path / "map.csv"
    path.write_text("bus,node\n9,a\n1,a\n1,b\n2,../up\n3,Monitor\n4\n#N/A,a\n5,A\n1.000,a\n")
    with pytest.raises(InputError) as caught:
        areas.read_map(path, Grid("chain", 1.0, chain(5)))
    expected = [
        "line 2: the case has no bus 9",
        "line 4: bus 1 was already given to 'a'",
        "line 5: '../up' is no node name",
        "line 6: the name 'Monitor' is reserved",
        "line 7: '' is no node name",
        "line 8: '#N/A' is no bus id",
        "line 10: '1.000' is no bus id",
        "'A' and 'a' differ in case alone",
    ]
    for problem, words in zip(caught.value.problems, expected, strict=True):
        assert words in problem


def test_a_map_without_rows_is_refused(tmp_path):
    (tmp_path / "map.csv").write_text("bus,node\n")
    with pytest.raises(InputError, match="no rows"):
        areas.read_map(tmp_path / "map.csv", Grid("chain", 1.0, chain(2)))
