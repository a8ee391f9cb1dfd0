"""Write what a `Builder` added into the Pyomo model that it was extracted from."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name

from pyomo_bilevel.backends.pyomo_model import bounded, combination, set_domain
from pyomo_bilevel.modeling.extraction import Extraction
from pyomo_bilevel.modeling.follower import release
from pyomo_bilevel.modeling.generated import Generated, Premises, Record
from pyomo_bilevel.modeling.transformations.two_sided import split_two_sided
from pyomo_bilevel.problem.builder import LEADER, Builder, Label, Source
from pyomo_bilevel.problem.polynomial import Polynomial


def add_block(parent: Any, record: Record) -> Generated:
    block = Generated(record)
    name = record.transformation.replace(".", "_")
    parent.add_component(unique_component_name(parent, name), block)
    return block


def stand_in(block: Generated, follower: Any, objective: Any) -> None:
    """The follower's constraints stay where they are, and become the leader's."""
    objective.deactivate()
    block.record.replaced.append(objective)
    block.record.followers.append(follower)
    release(follower, block)


class Writer:
    """What the leader owns goes on one new block; what a follower owns, on one inside it."""

    def __init__(self, extraction: Extraction, builder: Builder, record: Record) -> None:
        self.extraction, self.builder, self.record = extraction, builder, record
        self.columns: list[Any] = [*extraction.variables]
        self.rows: list[Any] = [*extraction.constraints]
        self._blocks: dict[int, Generated] = {}
        self._described: dict[Source, tuple[str, tuple[Any, ...]]] = {}

    def write(self, linearised: Collection[int] = (), mpec: bool = False) -> None:
        """`linearised` are the product columns that become variables."""
        builder, extraction, record = self.builder, self.extraction, self.record
        owners, objectives = extraction.owners, extraction.objectives
        rewritten = [source for source in builder.rewritten if source.kind == "objective"]
        record.premises = Premises.of(
            owners.model,
            [variable for variable in extraction.variables if variable is not None],
            [row for row in extraction.constraints if row.ctype is pyo.Constraint],
            [objectives[k] for k in (*builder.released, *(source.number for source in rewritten))],
        )
        for k in sorted(builder.released):
            stand_in(self._block(LEADER), owners.followers[k], objectives[k])
            own = builder.source.followers[k].columns.tolist()
            record.follower_variables += [self.columns[j] for j in own]
        self._keep_other_halves()
        self._write_columns(linearised)
        self._write_rows()
        for source in rewritten:
            self._write_objective(source)
        for component in {id(c): c for c in map(self.component, builder.rewritten)}.values():
            component.deactivate()
            record.replaced.append(component)
        self._write_sets(mpec)
        if builder.released:
            split_two_sided(self._block(LEADER), owners)

    def expression(self, body: Polynomial) -> Any:
        """For a polynomial in columns that have variables."""
        linear = [(key[0], value) for key, value in body.items() if len(key) == 1]
        products = [(key, value) for key, value in body.items() if len(key) > 1]
        start = combination(self.columns, linear, body.get((), 0.0))
        return sum((a * math.prod(self.columns[j] for j in key) for key, a in products), start)

    def component(self, source: Source) -> Any:
        kind, number = source
        if kind == "objective":
            return self.extraction.objectives[number]
        return (self.rows if kind == "row" else self.columns)[number]

    def _keep_other_halves(self) -> None:
        """A constraint is deactivated as a whole, so a half that did not change is written too."""
        builder = self.builder
        for row, side in self.extraction.halves.items():
            other = Source("row", row + 1 if side == "lower" else row - 1)
            if Source("row", row) in builder.rewritten:
                builder.rewritten[other] = builder.terms(other)

    def _write_columns(self, linearised: Collection[int]) -> None:
        builder, columns = self.builder, self.columns
        columns += [None] * (len(builder.lower) - len(columns))
        products = {j: Label("product", Source("column", j)) for j in sorted(linearised)}
        labels = builder.labels | products
        owners = builder.current_owners(builder.column_owner[j] for j in labels)
        numbers = list(labels)

        def make(keys: Any, places: dict[Any, int]) -> Any:
            ends = (
                (builder.lower[numbers[at]], builder.upper[numbers[at]]) for at in places.values()
            )
            whole = all(builder.integer[numbers[at]] for at in places.values())
            return pyo.Var(
                keys, within=pyo.Binary if whole and set(ends) == {(0, 1)} else pyo.Reals
            )

        for j, variable in zip(
            numbers, self._declare([*labels.values()], owners, make), strict=True
        ):
            columns[j] = variable
            if not (builder.integer[j] and variable.domain is pyo.Binary):
                set_domain(variable, builder.lower[j], builder.upper[j], builder.integer[j])
        for j, factors, _ in builder.products.values():
            if columns[j] is None:
                columns[j] = math.prod(columns[factor] for factor in factors)

    def _write_rows(self) -> None:
        builder, first = self.builder, len(self.rows)
        changed = [source for source in builder.rewritten if source.kind == "row"]
        rows = [
            *builder.rows,
            *((Label("rewritten", s), builder.terms(s), *builder.sides(s.number)) for s in changed),
        ]
        bodies = [
            bounded(lower, combination(self.columns, terms.items()), upper)
            for _, terms, lower, upper in rows
        ]
        self.rows += self._declare(
            [row[0] for row in rows],
            builder.current_owners(builder.row_owner[first:]) + [builder.owner(s) for s in changed],
            lambda keys, places: pyo.Constraint(
                keys, rule={k: bodies[p] for k, p in places.items()}
            ),
        )

    def _write_objective(self, source: Source) -> None:
        builder, original = self.builder, self.component(source)
        units, block = builder.units(source.number), self._block(builder.owner(source))
        terms = ((j, units.scale * value) for j, value in builder.terms(source).items())
        body = combination(self.columns, terms, units.offset)
        block.objective = pyo.Objective(expr=body, sense=original.sense)
        self.record.generated.append(block.objective)
        self.record.sources.append((original,))

    def _write_sets(self, mpec: bool) -> None:
        sets = self.builder.sets

        def make(keys: Any, places: dict[Any, int]) -> Any:
            members = {key: [self.columns[j] for j in sets[at][1]] for key, at in places.items()}
            if not mpec:
                return pyo.SOSConstraint(keys, rule=_Lookup(members), sos=1)
            from pyomo.mpec import Complementarity  # Slow to import.

            pairs = {key: (first >= 0, second >= 0) for key, (first, second) in members.items()}
            return Complementarity(keys, rule=_Lookup(pairs))

        self._declare([label for label, _ in sets], [LEADER] * len(sets), make)

    def _declare(
        self, labels: list[Label], owners: list[int], make: Callable[[Any, dict[Any, int]], Any]
    ) -> list[Any]:
        """One indexed component for each group and owner. Returns the item for each label."""
        groups: dict[tuple[int, str], dict[Any, int]] = defaultdict(dict)
        for place, ((group, source, detail), owner) in enumerate(zip(labels, owners, strict=True)):
            name, origins = self._described.get(source) or self._describe(source)
            half = self.extraction.halves.get(source.number) if source.kind == "row" else None
            detail = detail if half is None or half in detail else (half, *detail)
            groups[owner, group][(name, *detail) if detail else name] = place
            self.record.sources.append(origins)
        items = [None] * len(labels)
        for (owner, group), places in groups.items():
            component = make(pyo.SetOf(places), places)
            self._block(owner).add_component(group, component)
            for key, place in places.items():
                items[place] = component._data[key]
        self.record.generated += items
        return items

    def _describe(self, source: Source) -> tuple[str, tuple[Any, ...]]:
        """A name for it, and the components of the model that it comes from."""
        origins = self.builder.origins(source)
        found = tuple(map(self.component, dict.fromkeys(origins)))
        name = found[0].name if origins == [source] else self.builder.name(source)
        self._described[source] = name, found
        return self._described[source]

    def _block(self, owner: int) -> Generated:
        if owner not in self._blocks:
            owners, first = self.extraction.owners, not self._blocks
            parent = owners.model if owner == LEADER else owners.followers[owner]
            record = self.record if first else Record(self.record.transformation)
            self._blocks[owner] = add_block(parent, record)
        return self._blocks[owner]


class _Lookup:
    """A rule that can be pickled."""

    def __init__(self, values: dict[Any, Any]) -> None:
        self.values = values

    def __call__(self, block: Any, *key: Any) -> Any:
        return self.values[key]
