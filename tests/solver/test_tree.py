import random

import pytest

from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.solver.trees.partition import partition
from edgebp.solver.trees.spanning import breadth_first, longest_path, spanning_tree
from harness.cases import random_grid


def tree_of(grid):
    scopes = {bus: {bus, *others} for bus, others in grid.neighbours.items()}
    return spanning_tree(grid.neighbours, scopes), scopes


@pytest.mark.parametrize("seed", range(40))
def test_links_are_branches_and_separators_are_what_both_sides_involve(seed):
    grid = random_grid(random.Random(seed), 40)
    tree, scopes = tree_of(grid)
    parts = grid.islands(lambda branch: True)
    assert sum(map(len, tree.values())) == 2 * (len(grid.buses) - len(parts))
    for bus, links in tree.items():
        for other, separator in links.items():
            assert other in grid.neighbours[bus]
            cut = tree | {bus: set(links) - {other}, other: set(tree[other]) - {bus}}
            near, far = (
                {a for b in breadth_first(cut, end) for a in scopes[b]} for end in (bus, other)
            )
            assert list(separator) == sorted(near & far)


@pytest.mark.parametrize(("name", "hops", "angles"), [("ieee14", 5, 8), ("ieee118", 22, 14)])
def test_the_tree_is_short_and_its_separators_small(name, hops, angles):
    tree, _ = tree_of(load_grid(name))
    assert len(longest_path(tree, 1)) - 1 <= hops
    assert max(len(separator) for links in tree.values() for separator in links.values()) <= angles


@pytest.mark.parametrize("count", [1, 2, 8, 50, 118])
def test_areas_are_connected_and_cover_the_grid(count):
    grid = load_grid("ieee118")
    areas = partition(grid, count)
    assert len(areas) == count
    assert sorted(bus for area in areas for bus in area) == list(range(1, 119))
    for area in areas:
        inside = {bus: set(grid.neighbours[bus]) & set(area) for bus in area}
        assert len(breadth_first(inside, area[0])) == len(area) <= 3 * 118 / count


@pytest.mark.parametrize("count", [0, 15])
def test_an_impossible_number_of_agents_is_refused(count):
    with pytest.raises(InputError, match="from 1 to 14 agents"):
        partition(load_grid("ieee14"), count)
