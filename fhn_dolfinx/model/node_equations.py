"""The kinetics' part of a corrector, node by node: w − guess − gap = c (f(e) + W (w − e)).

e is the extrapolated state. W may be any part of F′, and the order of BDF holds. Here it has the
decay σ of each stiff field, and all that joins the fields of a group, which exchange too fast for
the diagonal alone. An ODE is solved for w at once. A field of the block system is not: its rate is
added to its gap, and 1 + cσ goes into the matrix.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from ..formulas.program import Value
from ..formulas.symbolic import T, switches
from .rates import Rates, Routine, new_inputs

#: By order: the part of cσ that a field of the block system leaves explicit. It is within what
#: explicit BDF can take, which is 2, 0.89, 0.52, 0.34 and 0.24.
MILD_DECAY = {1: 0.8, 2: 0.55, 3: 0.32, 4: 0.21, 5: 0.15}

#: Rows in fast exchange. One that starts with a field of the block system has its fast gates.
type Groups = tuple[tuple[int, ...], ...]


class Role(NamedTuple):
    has_nodal_rate: bool  # if not, a term of the weak form has its rate
    is_stiff: bool  # its own decay is implicit
    in_block: bool  # it is an unknown of the block system, and no ODE at the nodes


@dataclass(frozen=True)
class NodeEquations:
    rates: Rates
    roles: tuple[Role, ...]
    groups: Groups = ()
    voltage: sympy.Symbol | None = None  # of a cell model in mV

    def routines(self) -> tuple[Routine, Routine, Routine]:
        """The rates; the conditions at which they jump; and the solution of the equations.

        The last takes the inputs of the rates, then c, the mild decay, the gaps and the guesses.
        """
        rates = self.rates.routine(self.voltage)
        node = _Node(rates, self.roles)
        solution = Routine(rates.program, rates.inputs + node.inputs, node.outputs(self.groups))
        return rates, rates._replace(outputs=list(map(rates.program.of, self.jumps()))), solution

    def jumps(self) -> list[sympy.Expr]:
        """Those that are put at their true times. A cell model's are many, and slight."""
        if self.voltage is not None or not any(role.has_nodal_rate for role in self.roles):
            return []
        changing = {T, *self.rates.fields}
        return [x for x in switches(*self.rates.expressions) if x.free_symbols & changing]


class _Node:
    def __init__(self, rates: Routine, roles: Sequence[Role]) -> None:
        self._program = program = rates.program
        self._rates, self._fields, self._roles = rates, rates.inputs, roles
        self._c, self._mild = new_inputs(program, "step", 2)
        self._gaps = new_inputs(program, "gap", len(roles))
        self._guesses = new_inputs(program, "guess", len(roles))
        self.inputs = [self._c, self._mild, *self._gaps, *self._guesses]

    def outputs(self, groups: Groups) -> list[Value]:
        """For each field its new value, or its gap if it is in the block; then each 1 + cσ."""
        program, roles = self._program, self._roles
        results: dict[int, Value] = {}
        fast_gates = {group[0]: group[1:] for group in groups if roles[group[0]].in_block}
        for group in [*groups, *([row] for row in range(len(roles)))]:
            if not roles[group[0]].in_block:
                results |= self._solved([row for row in group if row not in results])
        mass_scales = [program.one] * len(roles)
        for row in (row for row, role in enumerate(roles) if role.in_block):
            gates = {gate: results[gate] for gate in fast_gates.get(row, ())}
            results[row], mass_scales[row] = self._in_block(row, gates)
        return [*(results[row] for row in range(len(roles))), *mass_scales]

    def _in_block(self, row: int, gates: Mapping[int, Value]) -> tuple[Value, Value]:
        """Its gap and its 1 + cσ. Its `gates` have new values, and will follow it further.

        So they are eliminated: with A = −cW, its decay is A_uu − Σ A_ug A_gu/(1 + A_gg).
        """
        program, gap, own = self._program, self._explicit(row), self._implicit(row, row)
        for gate, new in gates.items():
            coupling = self._implicit(row, gate)
            change = program.difference(new, self._fields[gate])
            gap = program.difference(gap, program.product(coupling, change))
            pivot = program.sum(program.one, self._implicit(gate, gate))
            feedback = program.product(coupling, self._implicit(gate, row), below=[pivot])
            own = program.difference(own, feedback)
        # A mild decay stays explicit, which keeps the matrix M + cK in most steps.
        decay = program.positive_part(program.difference(own, self._mild))
        decay = decay if self._roles[row].is_stiff else program.zero
        gap = program.difference(gap, program.product(decay, self._guess_minus_e(row)))
        return gap, program.sum(program.one, decay)

    def _guess_minus_e(self, row: int) -> Value:
        return self._program.difference(self._guesses[row], self._fields[row])

    def _explicit(self, row: int) -> Value:
        program, is_nodal = self._program, self._roles[row].has_nodal_rate
        rate = self._rates.outputs[row] if is_nodal else program.zero
        return program.sum(self._gaps[row], program.product(self._c, rate))

    def _implicit(self, row: int, column: int) -> Value:
        """An entry of −cW. Growth stays explicit."""
        program = self._program
        if row == column and not self._roles[row].is_stiff:
            return program.zero
        entry = program.negative(self._rates.slope(row, column))
        entry = program.product(self._c, entry)
        return program.positive_part(entry) if row == column else entry

    def _solved(self, rows: list[int]) -> dict[int, Value]:
        """By elimination, with the sparsest row first. The diagonal is at least 1."""
        program = self._program
        matrix = {i: {j: self._implicit(i, j) for j in rows} for i in rows}
        for i in rows:
            matrix[i][i] = program.sum(program.one, matrix[i][i])
            matrix[i] = {j: entry for j, entry in matrix[i].items() if entry != program.zero}
        sides = {i: program.sum(self._explicit(i), self._guess_minus_e(i)) for i in rows}
        eliminated = []
        while matrix:
            pivot = min(matrix, key=lambda i: len(matrix[i]))
            row = matrix.pop(pivot)
            inverse = program.apply("Inverse", row.pop(pivot))
            eliminated.append((pivot, inverse, row))
            for i, other in matrix.items():
                if pivot in other:
                    factor = program.negative(program.product(other.pop(pivot), inverse))
                    sides[i] = program.sum(sides[i], program.product(factor, sides[pivot]))
                    for j, entry in row.items():
                        fill = program.product(factor, entry)
                        other[j] = program.sum(other.get(j, program.zero), fill)
        changes: dict[int, Value] = {}
        for pivot, inverse, row in reversed(eliminated):
            known = program.sum(*(program.product(entry, changes[j]) for j, entry in row.items()))
            changes[pivot] = program.product(inverse, program.difference(sides[pivot], known))
        return {i: program.sum(self._fields[i], changes[i]) for i in rows}
