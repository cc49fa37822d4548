"""Where to draw each bus. Without coordinates, the places follow from the lines."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from edgeopf.grid.check_network import Complexes, Indices, Network, Reals

MAX_TREE_ROWS = 30  # a bushier feeder is drawn like a meshed grid
PIVOTS = 80
SWEEPS = 120
ISLAND_GAP = 2.0  # in lines


class Forest:
    """A breadth-first tree in each island, grown from its reference bus."""

    def __init__(self, network: Network) -> None:
        self.size, self.roots = network.size, network.held
        ends = np.unique(np.sort([network.start, network.end], axis=0), axis=1)
        self.links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (self.size,) * 2)
        self.is_radial = ends.shape[1] == self.size - len(self.roots)
        depth, parent, _ = csgraph.dijkstra(
            self.links, False, self.roots, return_predecessors=True, min_only=True
        )
        self.depth: Reals = depth
        self.parent: Indices = parent  # negative at a root


def place(forest: Forest) -> Reals:
    """Return an x and a y for each bus, in units of about one line."""
    leaves = forest.size - len(np.unique(forest.parent[forest.parent >= 0]))
    if forest.is_radial and leaves <= MAX_TREE_ROWS:
        return _as_feeder(forest)
    return _by_distance(_joined(forest))


def _as_feeder(forest: Forest) -> Reals:
    """Depth runs to the right. The longest branch goes straight on, and each other gets a row."""
    reach = forest.depth.copy()
    children: list[list[int]] = [[] for _ in range(forest.size)]
    for bus in np.argsort(-forest.depth).tolist():
        if (parent := forest.parent[bus]) >= 0:
            reach[parent] = max(reach[parent], reach[bus])
            children[parent].append(bus)
    rows, row, stack = np.zeros(forest.size), 0, forest.roots.tolist()[::-1]
    while stack:
        bus = stack.pop()
        rows[bus] = row
        stack += sorted(children[bus], key=lambda child: reach[child])
        row += not children[bus]
    length = max(forest.depth.max(), 1)
    spacing = np.clip(0.55 * length / row, 0.5, max(1.0, length / 10))
    return np.column_stack([forest.depth, rows * spacing])


def _joined(forest: Forest) -> sparse.coo_array:
    """The lines both ways, with unseen ones that keep the islands near each other."""
    later = np.arange(1, len(forest.roots))
    ends = forest.roots[(later - 1) // 2], forest.roots[later]
    links = forest.links + sparse.coo_array(
        (np.full(len(later), ISLAND_GAP), ends), forest.links.shape
    )
    return (links + links.T).tocoo()


def _by_distance(links: sparse.coo_array) -> Reals:
    """Make distances on the page match those along the lines.

    This is stress majorisation on the lines and on the distances to a few far-flung pivots, from
    the pivots' classical scaling. It costs buses x pivots, where the full one costs buses squared.
    """
    pivots, distances = _pivot_distances(links)
    centred = distances**2 - (distances**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    spots = left[:, 0] * np.sqrt(sizes[0]) + 1j * left[:, 1] * np.sqrt(sizes[1])
    spots *= distances.max() / (2 * abs(spots).max())
    spots += 0.1 * np.exp(2.4j * np.arange(len(spots)))  # parts twins, which would move as one

    stands_for = 0.5 * len(spots) / len(pivots)
    pull = np.where(distances > 0, stands_for / np.maximum(distances, 3) ** 2, 0)
    total = pull.sum(axis=1) + np.bincount(links.row, minlength=len(spots))
    for _ in range(SWEEPS):
        wanted = (pull * _at_distance(spots[:, None], spots[pivots], distances)).sum(axis=1)
        np.add.at(wanted, links.row, _at_distance(spots[links.row], spots[links.col], links.data))
        spots += 0.8 * (wanted / total - spots)
    spots -= spots.mean()
    spots *= np.exp(-0.5j * np.angle((spots**2).sum()))  # the longest axis lies level
    return np.column_stack([spots.real, spots.imag])


def _at_distance(spots: Complexes, anchors: Complexes, distances: Reals) -> Complexes:
    """The nearest places to the spots that lie at the right distances from the anchors."""
    offsets = spots - anchors
    return anchors + offsets * (distances / np.maximum(abs(offsets), 1e-9))


def _pivot_distances(links: sparse.coo_array) -> tuple[list[int], Reals]:
    graph, pivots, columns = links.tocsr(), [], []
    nearest = np.full(links.shape[0], np.inf)
    for _ in range(min(PIVOTS, len(nearest))):
        pivots.append(int(nearest.argmax()))
        columns.append(csgraph.dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, columns[-1])
    return pivots, np.column_stack(columns)
