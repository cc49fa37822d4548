"""A case in per unit, as the agents' views, with the remarks that its conversion calls for."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from edgeopf._core.packed import Packed, pack
from edgeopf.grid import capability
from edgeopf.grid.case import Case
from edgeopf.grid.columns import Bus
from edgeopf.grid.conversion import Conversion
from edgeopf.grid.costs import per_unit_cost
from edgeopf.grid.feeder_problem import Problem
from edgeopf.grid.islands import Island
from edgeopf.grid.unmodelled import ignored_fields
from edgeopf.grid.validate import validate
from edgeopf.node.equipment import Capacitor, Regulator, Storage
from edgeopf.text import some_of
from edgeopf.view import Line, View


@dataclass(frozen=True)
class Grid:
    """A valid case in per unit: one view for each bus in service, in the file's order."""

    name: str
    base_mva: float
    views: Sequence[View] = field(repr=False)
    bus_names: dict[int, str] = field(default_factory=dict, repr=False)
    notices: tuple[str, ...] = ()
    open_lines: Sequence[Line] = field(default=(), repr=False)  # in no view, but could close
    # By row, where the source has names of its own for them, such as "sgen 3".
    generator_names: dict[int, str] = field(default_factory=dict, repr=False)
    branch_names: dict[int, str] = field(default_factory=dict, repr=False)
    problem: Problem | None = field(default=None, repr=False)  # of an unbalanced feeder
    regulators: dict[int, Regulator] = field(default_factory=dict, repr=False)  # by their line
    capacitors: dict[int, Capacitor] = field(default_factory=dict, repr=False)
    batteries: dict[int, Storage] = field(default_factory=dict, repr=False)  # if nodes are to plan
    solar: frozenset[int] = field(default=frozenset(), repr=False)  # likewise, by row
    # The ids of a case's buses, and the rows of its generators and branches, that are in no view.
    absent: tuple[Sequence[int], Sequence[int], Sequence[int]] = field(
        default=((), (), ()), repr=False
    )

    @property
    def packed(self) -> Packed[View]:
        """The views as a conversion wrote them, or else packed anew."""
        return pack(View, self.views)

    def with_views(self, views: Sequence[View]) -> "Grid":
        """As `dataclasses.replace`, which takes as long as a small grid's iteration."""
        grid = object.__new__(Grid)
        vars(grid).update(vars(self), views=views)
        return grid


def build(case: Case) -> Grid:
    """Validate a case, raising an InputError with all its problems, and convert it."""
    survey = validate(case)
    curves, planes = {}, {}
    if case.gencost is not None:
        for row in survey.other_costs:
            curves[row] = per_unit_cost(case.gencost[row].tolist(), case.base_mva)
    if survey.has_curves or case.gen_capability is not None:
        planes = capability.half_planes(case, case.in_service()[1])
    converted = Conversion(case, survey, curves, planes)

    notices = [*case.notices, *ignored_fields(case, has_curves=survey.has_curves)]
    if survey.odd_islands:
        notices += _remarks_on(case, map(Island._make, survey.odd_islands))
    if case.gencost is None:
        notices.append(
            "the case has no costs, so it is solved for least losses: "
            "every MW generated costs 1, and the objective is the total generation"
        )
    if converted.untied:
        untied = some_of(case.element("gen", row) for row in converted.untied)
        notices.append(
            "the limits of these dispatchable loads define no power factor, "
            f"so their Q is free within its limits: {untied}"
        )
    buses, generators, branches = converted.absent
    return Grid(
        name=case.name,
        base_mva=case.base_mva,
        views=converted.views,
        bus_names=_bus_names(case, buses) if case.bus_names else {},
        notices=tuple(notices),
        open_lines=converted.open_lines,
        generator_names=dict(enumerate(case.elements.get("gen", ()), start=1)),
        branch_names=dict(enumerate(case.elements.get("branch", ()), start=1)),
        absent=(
            sorted([int(case.bus[row, Bus.BUS_I]) for row in buses]),
            [row + 1 for row in generators],
            [row + 1 for row in branches],
        ),
    )


def _bus_names(case: Case, absent: list[int]) -> dict[int, str]:
    labels = case.bus[:, Bus.BUS_I].astype("int64").tolist()
    names = dict(zip(labels, case.bus_names, strict=False))
    for row in absent:
        names.pop(labels[row], None)
    return names if all(case.bus_names) else {label: name for label, name in names.items() if name}


def _remarks_on(case: Case, islands: Iterable[Island]) -> Iterator[str]:
    """Say which bus holds an island's angle if that is not plain, and which buses are dead."""
    dead = []
    for island in islands:
        if not island.sources:
            dead += island.buses
            continue
        chosen = case.element("bus", (island.references or island.sources)[0])
        if not island.references:
            yield f"{island.describe(case)} has no reference bus: {chosen} serves as one"
        else:
            others = some_of([case.element("bus", other) for other in island.references[1:]])
            yield (
                f"one island has several reference buses: only {chosen} is held at its angle, "
                f"and the angle is free at {others}"
            )
    if dead:
        names = some_of([case.element("bus", row) for row in dead])
        yield f"left out, with no load and no path to a source: {names}"
