"""CellML 1.0, 1.1 and 2.0.

Myokit checks the structure. The equations are joined here, since Myokit's conversion gives all
derivatives one unit of time, takes 0 for a missing value, and departs from MathML.
"""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, located
from . import mathml
from .listing import Listing, number
from .with_myokit import add_unit, explained, import_myokit, milliseconds_in

_IDS = ("id", "{http://www.cellml.org/metadata/1.0#}id")
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_LABELS = "https://chaste.comlab.ox.ac.uk/cellml/ns/oxford-metadata#"
# These warnings of Myokit do not apply. It gets the file without its equations, so it finds
# variables without a value or a connection. And it makes new base units and offsets dimensionless.
# `_Reader` checks the values, and keeps such units apart.
_NEEDLESS_WARNINGS = r'No value|not have a value|is not connected|"dimensionless"'


def read_cellml(data: bytes) -> Listing:
    cellml = import_myokit().formats.cellml
    root = _tree(data)
    versions = {cellml.NS_CELLML_1_0: cellml.v1, cellml.NS_CELLML_1_1: cellml.v1}
    versions[cellml.NS_CELLML_2_0] = cellml.v2
    if (namespace := root.tag[1:].partition("}")[0]) not in versions:
        raise InputError("this is no CellML 1.0, 1.1 or 2.0. Export the model as one of those.")
    if root.find(f"{{{namespace}}}import") is not None:
        raise InputError(
            "it imports other files, which are not opened. Flatten it into one file, "
            "with OpenCOR or libCellML."
        )
    for element in root.iter(f"{{{namespace}}}*", mathml.NAMESPACE + "*"):
        element.attrib.update({key: value.strip() for key, value in element.items()})
    listing = Listing()
    with explained(listing.warnings, _NEEDLESS_WARNINGS):
        versions[namespace].CellMLParser().parse(_structure(root))
    _Reader(root, f"{{{namespace}}}", listing).read()
    return listing


def _tree(data: bytes) -> Any:
    from lxml import etree

    parser = etree.XMLParser(
        remove_comments=True,
        remove_pis=True,
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
    )
    try:
        root = etree.fromstring(data, parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"this is no valid XML: {error.msg}. Download the file again.") from error
    subset = root.getroottree().docinfo.internalDTD
    if (subset is not None and subset.entities()) or any(True for _ in root.iter(etree.Entity)):
        raise InputError("it uses XML entities, which could name other files. Write them out.")
    return root


def _structure(root: Any) -> Any:
    """A copy without equations, and without ids, which published models repeat."""
    from lxml import etree

    root = copy.deepcopy(root)
    for math in root.findall(f"{{*}}component/{mathml.NAMESPACE}math"):
        math.getparent().remove(math)
    etree.strip_attributes(root, *_IDS)
    return root


@dataclass(eq=False)
class _Variable:
    name: str
    element: Any
    unit: Any
    #: The powers of those parts of the unit that SI lacks: new base units, and offsets.
    bases: dict[str, float]
    #: All that are connected to it, and itself.
    connected: list["_Variable"] = field(default_factory=list)
    equation: Any = None
    #: What its equation differentiates by, if it is a state.
    time_variable: "_Variable | None" = None

    @property
    def start(self) -> str | None:
        return self.element.get("initial_value")

    @functools.cached_property
    def source(self) -> "_Variable":
        """The one among those connected that has the value."""

        def rank(x: _Variable) -> tuple[bool, ...]:
            is_input = "in" in map(x.element.get, ("public_interface", "private_interface"))
            return x.equation is None, x.start is None, is_input

        return min(self.connected, key=rank)


class _Reader:
    def __init__(self, root: Any, namespace: str, listing: Listing) -> None:
        self._root, self._namespace, self._listing = root, namespace, listing
        self._myokit = import_myokit()
        self._unit = functools.cache(self._unit_in)
        self._variables: dict[str, _Variable] = {}
        self._time_variables: list[_Variable] = []
        self._unfinished: set[_Variable] = set()  # the states whose rate is being written out

    def read(self) -> None:
        listing = self._listing
        for component in self._all(self._root, "component"):
            for element in self._all(component, "variable"):
                name = f"{component.get('name')}.{element.get('name')}"
                with explained([]):
                    unit = self._unit(element.get("units"), component)
                variable = _Variable(name, element, *unit)
                self._variables[name], variable.connected = variable, [variable]
        self._connect()
        for component in self._all(self._root, "component"):
            for math in component.findall(mathml.NAMESPACE + "math"):
                for equation in mathml.children(math):
                    self._assign(component, equation)
        time = self._time_variables[0].source if self._time_variables else None
        if time:
            self._set_time(time)
        for variable in self._variables.values():
            if variable is variable.source and variable is not time:
                with located(variable.name):
                    self._define(variable)
        listing.definitions = dict(sorted(listing.definitions.items()))
        for name in listing.definitions.keys() & self._variables.keys():
            variable, needs = self._variables[name], {*listing.rates, listing.time}
            if variable.start and listing.needed_by([listing.definitions[name]]) & needs:
                listing.faults[name] = "takes its value from no constant. Give it a number."
        listing.voltage = self._labelled("membrane_voltage")
        listing.stimulus = self._labelled("membrane_stimulus_current")

    def _all(self, parent: Any, kind: str) -> list[Any]:
        return list(parent.findall(self._namespace + kind))

    def _unit_in(self, name: str, scope: Any) -> tuple[Any, dict[str, float]]:
        """A component's own definition hides the model's."""
        units, one = self._myokit.formats.cellml.v1.Units, self._myokit.units.dimensionless
        found = [x for x in self._all(scope, "units") if x.get("name") == name]
        if not found and scope is not self._root:
            return self._unit(name, self._root)
        if not found and name != "celsius":
            return units.find_units(name).myokit_unit(), {}
        rows = self._all(found[0], "unit") if found else []
        unit, bases = one, {} if rows else {name: 1.0}
        for row in rows:
            inner, inner_bases = self._unit(row.get("units"), scope)
            power = float(row.get("exponent", 1))
            scale = units.parse_unit_row("dimensionless", row.get("prefix"))
            unit *= (inner * scale) ** power * float(row.get("multiplier", 1))
            for base, exponent in inner_bases.items():
                bases[base] = bases.get(base, 0) + exponent * power
            if float(row.get("offset", 0)):
                bases[name] = 1.0
        return unit, {base: exponent for base, exponent in bases.items() if exponent}

    def _connect(self) -> None:
        for connection in self._all(self._root, "connection"):
            components = [*self._all(connection, "map_components"), connection][0]
            for pair in self._all(connection, "map_variables"):
                first, second = (
                    self._variables[
                        f"{components.get('component_' + n)}.{pair.get('variable_' + n)}"
                    ]
                    for n in "12"
                )
                if first.connected is not second.connected:
                    first.connected += second.connected
                    for variable in second.connected:
                        variable.connected = first.connected

    def _find(self, component: Any, name: str) -> _Variable:
        if (full := f"{component.get('name')}.{name}") not in self._variables:
            raise InputError(f"{full} is used, but not declared. Add a <variable> for it.")
        return self._variables[full]

    def _assign(self, component: Any, equation: Any) -> None:
        parts = mathml.children(equation)
        is_equation = len(parts) == 3 and mathml.tag(parts[0]) == "eq"
        for left, right in (parts[1:], parts[:0:-1]) if is_equation else ():
            name, time_variable = mathml.derivative_in(left) or (mathml.name_in(left), None)
            if not name:
                continue
            variable = self._find(component, name)
            if not any(
                x.equation is not None or (x.start and not time_variable)
                for x in variable.connected
            ):
                variable.equation = right
                if time_variable:
                    variable.time_variable = self._find(component, time_variable)
                    self._time_variables.append(variable.time_variable)
                return
            raise InputError(
                f"line {equation.sourceline}: {variable.name} already has a value or an equation. "
                "Keep one, and put the unknown on the left."
            )
        raise InputError(
            f"line {equation.sourceline}: this is no equation for one variable or its derivative. "
            "Solve it for its unknown."
        )

    def _set_time(self, time: _Variable) -> None:
        if time.equation is not None:
            raise InputError(f"{time.name} is the time, and cannot have an equation. Remove it.")
        self._listing.time = time.name
        self._listing.to_milliseconds = None if time.bases else milliseconds_in(time.unit)
        if time.start and (time.start.isidentifier() or float(time.start)):
            self._listing.warnings.append(f"the time starts at 0, not at {time.start}.")

    def _define(self, variable: _Variable) -> None:
        listing, name = self._listing, variable.name
        self._add_unit(variable)
        starts = [
            self._converted(self._start(x), x, variable) for x in variable.connected if x.start
        ]
        if variable.time_variable and not starts:
            raise InputError("this state has no initial value. Give it an initial_value.")
        if variable.time_variable:
            listing.rates[name], listing.initial[name] = self._rate(variable), starts[0]
        elif variable.equation is not None:
            listing.definitions[name] = self._formula(variable)
        elif starts:
            listing.definitions[name] = starts[0]
        else:
            listing.definitions[name] = "0.0"
            listing.faults[name] = "has no value or equation. Give it an initial_value."
        if variable.equation is not None and mathml.has_open_piecewise(variable.equation):
            listing.without_otherwise.append(name)

    def _add_unit(self, variable: _Variable) -> None:
        if variable.bases:
            self._listing.units[variable.name] = variable.element.get("units")
        else:
            add_unit(self._listing, variable.name, variable.unit)

    def _start(self, variable: _Variable) -> str:
        """A number, or another variable of its component."""
        if not (start := str(variable.start)).isidentifier():
            return number(float(start))
        return self._reference(self._find(variable.element.getparent(), start))

    def _formula(self, variable: _Variable) -> str:
        component = variable.element.getparent()

        def rate(name: str, time_variable: str) -> str:
            local = self._find(component, name)
            if not local.source.time_variable:
                raise InputError(f"it uses the derivative of {local.name}, which is no state.")
            text = self._converted(self._rate(local.source), local.source, local)
            return self._converted(text, *self._with_source(self._find(component, time_variable)))

        return mathml.formula(
            variable.equation, lambda name: self._reference(self._find(component, name)), rate
        )

    def _rate(self, state: _Variable) -> str:
        """In the unit of the model's time. Each component may count it in its own."""
        assert state.time_variable
        time_variable, time = self._with_source(state.time_variable)
        if state in self._unfinished:
            raise InputError(f"the derivative of {state.name} depends on itself. Solve for it.")
        self._unfinished.add(state)
        text = self._formula(state)
        self._unfinished.remove(state)
        return self._converted(text, time, time_variable)

    def _with_source(self, time_variable: _Variable) -> tuple[_Variable, _Variable]:
        if time_variable.source.name != self._listing.time:
            raise InputError(
                f"derivatives are taken by both {time_variable.name} and {self._listing.time}. "
                "If both are the time, connect them."
            )
        return time_variable, time_variable.source

    def _reference(self, variable: _Variable) -> str:
        """A variable in another unit than its source's is an intermediate of its own."""
        source = variable.source
        if (variable.unit, variable.bases) == (source.unit, source.bases):
            return f"{{{source.name}}}"
        text = self._converted(f"{{{source.name}}}", source, variable)
        self._listing.definitions[variable.name] = text
        self._add_unit(variable)
        return f"{{{variable.name}}}"

    def _converted(self, text: str, source: _Variable, target: _Variable) -> str:
        units = self._myokit.Unit
        if source.bases != target.bases or not units.can_convert(source.unit, target.unit):
            one, other = (f"{x.name} in {x.element.get('units')}" for x in (source, target))
            raise InputError(
                f"{one} is connected to {other}, and no factor converts those units. "
                "Give both the same unit, and convert in an equation."
            )
        if source.unit == target.unit:
            return text
        factor = units.conversion_factor(source.unit, target.unit)
        return f"({text}) * ({float(factor)!r})"

    def _labelled(self, label: str) -> str | None:
        """The one variable that has this term of the Oxford metadata as its id or annotation."""
        ids = {label, *self._subjects(_LABELS + label)}
        variables = self._variables.values()
        found = {x.source.name for x in variables if ids & set(map(x.element.get, _IDS))}
        return found.pop() if len(found) == 1 else None

    def _subjects(self, resource: str) -> Iterator[str]:
        for description in self._root.iter(_RDF + "Description"):
            if any(x.get(_RDF + "resource") == resource for x in description.findall("{*}is")):
                yield description.get(_RDF + "about", "").removeprefix("#")
