"""Walk the elaborated hierarchy: first declare every wire, then connect them. What is not wiring is refused."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pyslang import ast, syntax

from or3d.errors import InputError
from or3d.formats.netlist.cells import CellPins
from or3d.formats.netlist.census import Census, bounded_growth, too_deep
from or3d.formats.netlist.elaborate import Elaboration, database_name, indices_of, quoted
from or3d.formats.netlist.marks import KeepMarks
from or3d.formats.netlist.modules import NO_WIRE, ModuleWiring
from or3d.formats.netlist.wires import OPEN, Place, Wiring, bit_names, constant
from or3d.formats.text import undisguised
from or3d.model import limits

_DIRECTIONS = {ast.ArgumentDirection.In: "INPUT", ast.ArgumentDirection.Out: "OUTPUT"}
_SUPPLIES = {"supply0": "GROUND", "supply1": "POWER"}
#: These types of net pull or hold a level, which takes a cell.
_ACTIVE_NETS = ("tri0", "tri1", "trireg")
#: Members of a module that make no circuit.
_IDLE = frozenset(
    """Port MultiPort Parameter TypeParameter Specparam SpecifyBlock Genvar Subroutine EmptyMember StatementBlock
    TypeAlias ForwardingTypedef TransparentMember ExplicitImport WildcardImport Attribute ElabSystemTask
    Sequence Property LetDecl""".split()  # noqa: SIM905 (a list would take a line a word)
)
_SYNTHESISE = "synthesise the design to library cells first"


class FlatInstance(NamedTuple):
    name: str
    cell: str
    pins: list[int]  # into the cell's pins
    nets: list[int]  # on each of those
    dont_touch: bool


class FlatPort(NamedTuple):
    name: str
    net: int
    direction: str


@dataclass(frozen=True)
class FlatNetlist:
    """With the names, and in the order, that OpenROAD's link_design gives."""

    name: str
    instances: list[FlatInstance]
    nets: list[str]
    uses: dict[int, str]  # POWER or GROUND, for the nets that are tied
    ports: list[FlatPort]
    msb_first: dict[str, bool]  # for each bus of ports
    warnings: list[str]
    modules: ModuleWiring | None  # None if it was flat already
    dont_touch_nets: list[int]


def flatten(path: Path, cells: CellPins, top: str | None = None) -> FlatNetlist:
    try:
        with bounded_growth(path):
            source = Elaboration(path, cells, top)
            Census(source, cells).check()
        walk = _Walk(source, cells)
        try:
            return walk.netlist()
        finally:
            walk.pending.clear()  # a cycle, which would keep all that slang has made while the collector is off
    except RecursionError:
        raise InputError(f"{path} has brackets or blocks too deep within each other: write them more plainly") from None


class _Walk:
    def __init__(self, source: Elaboration, cells: CellPins) -> None:
        self.source, self.cells, self.wires = source, cells, Wiring(source)
        self.modules = {source.top.name}
        self.excused: list[Any] = []
        self.warnings: list[str] = []
        self.pending: list[tuple[Callable[[Any, Place, str], None], Any, Place, str]] = []
        self.taken: set[Place] = set()  # the paths of all instances
        self.leaves: dict[Place, FlatInstance] = {}  # their `nets` are bits until the end
        self.supplies: list[int] = []
        self.known_pins: dict[str, dict[str, list[int]]] = defaultdict(dict)  # by cell and port
        self.has_wildcards, self.marks = source.may_hold(r"\.(?=\s*(?:\*|/[/*]))"), KeepMarks(source)
        self.seen_stubs: set[str] = set()
        self.module_numbers: dict[Place, int] = {(): 0}
        self.module_pins: list[tuple[int, str, str, int, int]] = []  # as in ModuleWiring, but on bits
        self.assigns: list[tuple[Sequence[int], Sequence[int]]] = []

    def netlist(self) -> FlatNetlist:
        top, wires = self.source.top, self.wires
        self.declare(top.body, (), "")
        self.source.refuse_errors(self.modules, self.excused)
        for connect, member, place, name in self.pending:
            connect(member, place, name)
        ports, msb_first = self.top_ports()
        roots = [wires.root(bit) for bit in range(len(wires.names))]
        on_pins = itertools.chain.from_iterable(leaf.nets for leaf in self.leaves.values())
        used = {roots[bit] for bit in {*on_pins, *self.supplies, *(port.net for port in ports)}}
        order = sorted(used, key=lambda bit: (wires.places[bit], wires.names[bit], bit))
        number = {root: index for index, root in enumerate(order)}
        net_of = [number.get(root, OPEN) for root in roots]
        names = self.net_names(order)
        modules = self.module_wiring(ports, names, net_of) if len(self.module_numbers) > 1 else None
        for leaf in self.leaves.values():
            if len(set(leaf.pins)) < len(leaf.pins):
                raise InputError(f"{self.source.path}: {leaf.name} connects a pin twice, by its bus and by its bit")
            leaf.nets[:] = map(net_of.__getitem__, leaf.nets)
        ports = [port._replace(net=net_of[port.net]) for port in ports]
        kept, untouched = ({net_of[bit] for bit in bits} - {OPEN} for bits in (self.marks.kept, self.marks.untouched))
        for path, leaf in self.leaves.items() if kept else ():
            directions = self.cells.directions(leaf.cell)
            if any(net in kept and directions[pin] == "OUTPUT" for pin, net in zip(leaf.pins, leaf.nets, strict=True)):
                self.leaves[path] = leaf._replace(dont_touch=True)
        if wires.unknown_at:
            self.warnings.append(f"{wires.unknown_at}: bits that are x, here and anywhere else, are tied to 0")
        return FlatNetlist(
            database_name(top.name),
            [self.leaves[path] for path in sorted(self.leaves)],
            names,
            {number[root]: use for root, use in wires.uses.items() if root in number},
            sorted(ports, key=lambda port: (port.net, port.name)),
            msb_first,
            list(dict.fromkeys(self.warnings + self.cells.warnings)),
            modules,
            sorted(untouched),
        )

    def module_wiring(self, ports: list[FlatPort], nets: list[str], net_of: list[int]) -> ModuleWiring:
        """While ports and leaves are still on bits."""
        assigns = [pair for sides in self.assigns for pair in zip(*sides, strict=True) if OPEN not in pair]
        bits = sorted(
            {*itertools.chain.from_iterable(assigns), *(bit for pin in self.module_pins for bit in pin[3:])} - {OPEN}
        )
        wire = {bit: number for number, bit in enumerate(bits)} | {OPEN: NO_WIRE}
        wiring = ModuleWiring(
            ["/".join(place) for place in self.module_numbers],
            [(self.module_numbers[self.wires.places[bit]], self.wires.names[bit]) for bit in bits],
            [(wire[sink], wire[source]) for sink, source in assigns],
            [(module, name, way, wire[inner], wire[outer]) for module, name, way, inner, outer in self.module_pins],
            [(wire[bit], None, name, way, nets[net_of[bit]]) for name, bit, way in ports if bit in wire],
        )
        for leaf in self.leaves.values():
            names, directions = self.cells.pins[leaf.cell], self.cells.directions(leaf.cell)
            for pin, bit in zip(leaf.pins, leaf.nets, strict=True):
                if bit in wire:
                    wiring.terminals.append((wire[bit], leaf.name, names[pin], directions[pin], nets[net_of[bit]]))
        return wiring

    def net_names(self, roots: list[int]) -> list[str]:
        """A name that is made up, as a constant's is, can be taken. The user's own then keeps it."""
        names = ["/".join((*self.wires.places[root], self.wires.names[root])) for root in roots]
        taken, seen = set(names), set()
        if len(taken) < len(names):
            for index in sorted(range(len(roots)), key=lambda index: roots[index] in self.wires.constants):
                if (name := names[index]) in seen:
                    names[index] = next(new for n in itertools.count(1) if (new := f"{name}_{n}") not in taken)
                    taken.add(names[index])
                seen.add(name)
        return names

    def top_ports(self) -> tuple[list[FlatPort], dict[str, bool]]:
        ports: dict[str, FlatPort] = {}
        msb_first: dict[str, bool] = {}
        for port in self.source.top.body.portList:
            if not port.name and getattr(port, "isNullPort", False):
                continue
            if not port.name or not (bits := self.port_bits(port, ())):
                raise self.source.error(port.location, "a port of the top module needs a name and a wire")
            shape, direction = port.type, _DIRECTIONS.get(port.direction, "INOUT")
            names = bit_names(database_name(port.name), shape)
            ports |= {name: FlatPort(name, bit, direction) for name, bit in zip(names, bits, strict=True)}
            while shape.arrayElementType is not None and not shape.arrayElementType.isScalar:
                shape = shape.arrayElementType
            if not shape.isScalar:
                msb_first |= {name.rpartition("[")[0]: shape.fixedRange.left > shape.fixedRange.right for name in names}
        return list(ports.values()), msb_first

    # The first pass. `prefix` names the generate blocks between a member and its module.

    def declare(self, scope: Any, place: Place, prefix: str) -> bool:
        """Returns whether the scope has anything but declarations."""
        declared: dict[str, Sequence[int]] = {}
        before, generates = (len(self.pending), len(self.wires.uses)), False
        for member in scope:
            kind = type(member)
            if kind is ast.UninstantiatedDefSymbol:
                self.pending.append((self.connect_cell, member, place, prefix))
            elif kind is ast.NetSymbol or kind is ast.VariableSymbol:
                self.declare_wire(member, place, prefix, declared)
            elif kind is ast.ContinuousAssignSymbol or kind is ast.NetAliasSymbol:
                self.pending.append((self.connect_wires, member, place, prefix))
            elif kind is ast.InstanceSymbol or kind is ast.InstanceArraySymbol:
                self.declare_instance(member, place, prefix + database_name(member.name))
            elif kind is ast.GenerateBlockSymbol or kind is ast.GenerateBlockArraySymbol:
                self.declare_block(member, place, prefix + database_name(member.externalName))
                generates = True
            elif kind is ast.DefParamSymbol:
                self.excuse_cell_parameter(member, scope)
            else:
                self.refuse_behaviour(member)
        # A defparam can make one instance larger than the census took it for.
        limits.check_size(self.source.path, cells=len(self.pending), nets=len(self.wires.names))
        return generates or before != (len(self.pending), len(self.wires.uses))

    def declare_wire(self, wire: Any, place: Place, prefix: str, declared: dict[str, Sequence[int]]) -> None:
        name, shape = wire.name, wire.type
        is_net = type(wire) is ast.NetSymbol
        kind = wire.netType.name if is_net else "reg"
        if kind in _ACTIVE_NETS or (not is_net and wire.initializer is not None):
            raise self.source.error(wire.location, f"{kind} {name} has a value that no cell gives: {_SYNTHESISE}")
        if not shape.isScalar:
            if not shape.hasFixedRange:  # a `real`, or an error: only its use is a fault
                return
            limits.check_size(self.source.where(wire.location), nets=len(self.wires.names) + shape.bitstreamWidth)
        names = bit_names(prefix + database_name(name), shape)
        if (bits := declared.get(name)) is None:
            bits = declared[name] = self.wires.add(names, place)
        elif names != [self.wires.names[bit] for bit in bits]:
            raise self.source.error(wire.location, f"{name} is declared twice, with different ranges")
        self.wires.of_symbol[wire] = bits
        self.marks.note_wire(wire, bits)
        if use := _SUPPLIES.get(kind):
            self.wires.uses.update(dict.fromkeys(bits, use))
            self.supplies += () if place else bits
        if wire.initializer is not None:
            self.pending.append((self.connect_wires, wire, place, prefix))

    def declare_block(self, block: Any, place: Place, name: str) -> None:
        if type(block) is ast.GenerateBlockArraySymbol:
            for entry in block.entries:
                if not entry.isUninstantiated:
                    self.declare(entry, place, f"{name}\\[{int(entry.arrayIndex)}\\].")
        elif not block.isUninstantiated:
            self.declare(block, place, f"{name}.")

    def declare_instance(self, instance: Any, place: Place, name: str) -> None:
        """Of a module that the file defines."""
        if type(instance) is ast.InstanceArraySymbol:
            for offset, element in enumerate(instance.elements):
                self.declare_instance(element, place, f"{name}\\[{instance.range.lower + offset}\\]")
            return
        if type(instance) is not ast.InstanceSymbol:
            self.refuse_behaviour(instance)
            return
        definition, location = instance.definition, instance.location
        module = definition.name
        if module in self.cells.pins:
            self.pending.append((self.connect_stub, instance, place, name))
            return
        if not instance.isModule or definition.unconnectedDrive.name.startswith("Pull"):
            raise self.source.error(location, f"{module} is an interface, or pulls its open ports: {_SYNTHESISE}")
        if len(place) >= limits.MAX_NESTING:
            raise self.source.error(location, too_deep())
        self.modules.add(module)
        path = self.claim(place, name, location)
        self.module_numbers[path] = len(self.module_numbers)
        self.marks.note_module(instance, path)
        is_box = self.source.attribute(definition, "blackbox")
        if is_box or not (self.declare(instance.body, path, "") or self.joins_ports(instance, path)):
            raise self.source.error(
                location,
                f"{'/'.join(path)} is a {module}, which is {'a black box' if is_box else 'an empty module'} that no "
                "LEF file defines: give its LEF with --lef, or remove the instance",
            )
        self.pending.append((self.connect_module, instance, place, name))

    def joins_ports(self, instance: Any, path: Place) -> bool:
        """As `module through(.a(n), .b(n))` does."""
        bits = [bit for port in instance.body.portList for bit in self.port_bits(port, path)]
        return len(set(bits)) < len(bits)

    def claim(self, place: Place, name: str, location: Any) -> Place:
        path = (*place, name)
        if not name:
            raise self.source.error(location, "an instance has no name")
        if path in self.taken:
            raise self.source.error(location, f"two instances are named {'/'.join(path)}: rename one")
        self.taken.add(path)
        return path

    def excuse_cell_parameter(self, defparam: Any, scope: Any) -> None:
        """A cell's parameters mean nothing here, so its stub need not declare them."""
        owner: Any = scope.lookupName(str(defparam.syntax.name).rpartition(".")[0]) if defparam.target is None else None
        if type(owner) is ast.InstanceSymbol and owner.definition.name in self.cells.pins:
            self.excused.append(defparam.syntax.sourceRange)

    def refuse_behaviour(self, member: Any) -> None:
        kind = member.kind.name
        if kind == "PrimitiveInstance":
            what = f"{quoted(member.syntax.parent)} is the gate primitive {member.primitiveType.name}"
        elif kind == "ProceduralBlock":
            if member.procedureKind == ast.ProceduralBlockKind.Initial and _only_system_tasks(member.body):
                return
            what = f"{quoted(member.syntax)} is behavioural code"
        elif kind in _IDLE:
            return
        else:
            what = f"{quoted(member.syntax or member.name)} is not structural Verilog"
        raise self.source.error(member.location, f"{what}: {_SYNTHESISE}")

    # The second pass.

    def connect_wires(self, member: Any, place: Place, _: str) -> None:
        if type(member) is ast.NetSymbol:
            sides = [self.wires.of_symbol[member], self.wires.bits(member.initializer, place, member)]
        else:
            if type(member) is ast.NetAliasSymbol:
                expressions = list(member.netReferences)
            elif type(assignment := member.assignment) is ast.AssignmentExpression:
                expressions = [assignment.left, assignment.right]
            else:
                expressions = [assignment]  # a faulty one, which `bits` refuses
            sides = [self.wires.bits(expression, place, member) for expression in expressions]
        for sinks, sources in itertools.pairwise(sides):
            self.wires.join(sinks, sources, member.location)
            self.assigns.append((sinks, sources))

    def port_bits(self, port: Any, place: Place) -> Sequence[int]:
        """The wires inside a port."""
        if type(port) is ast.MultiPortSymbol:
            return [bit for part in port.ports for bit in self.port_bits(part, place)]
        if type(port) is ast.PortSymbol:
            if port.isNullPort:
                return ()
            if (inside := port.internalExpr) is not None:
                return self.wires.bits(inside, place, port)
            if (bits := self.wires.of_symbol.get(port.internalSymbol)) is not None:
                return bits
        raise self.source.error(port.location, f"port {port.name} is no wire or bus: {_SYNTHESISE}")

    def outer_bits(self, connection: Any, instance: Any, place: Place) -> Sequence[int] | None:
        expression = connection.expression
        if type(expression) is ast.AssignmentExpression:  # that of an output
            expression = expression.left
        return None if expression is None else self.wires.bits(expression, place, instance)

    def connect_module(self, instance: Any, place: Place, name: str) -> None:
        for connection in instance.portConnections:
            port = connection.port
            inner, outer = self.port_bits(port, (*place, name)), self.outer_bits(connection, instance, place)
            if not inner:
                continue
            outer = [OPEN] * len(inner) if outer is None else outer
            if len(outer) != len(inner):
                raise self.wires.mismatch(instance.location, len(outer), len(inner), f"{name}/{port.name}")
            sides = (outer, inner) if port.direction == ast.ArgumentDirection.Out else (inner, outer)
            self.wires.join(*sides, instance.location)
            if port.name:
                module, way = self.module_numbers[(*place, name)], _DIRECTIONS.get(port.direction, "INOUT")
                pins = zip(bit_names(database_name(port.name), port.type), inner, outer, strict=True)
                self.module_pins += [(module, pin, way, inside, outside) for pin, inside, outside in pins]
            else:  # such as {a, b} in a list of ports
                self.assigns.append((inner, outer))

    def connect_stub(self, instance: Any, place: Place, name: str) -> None:
        """A library cell that the file declares too. That gives the order of its ports and bits, and no more."""
        cell = instance.definition.name
        if cell not in self.seen_stubs:
            self.seen_stubs.add(cell)
            if any(_module_of(member) in self.cells.pins for member in instance.body):
                self.warnings.append(f"{cell} is both a netlist of cells and a LEF macro: the macro is placed")
        leaf, is_users = self.add_leaf(instance, cell, place, name), cell not in self.source.stubbed
        if not is_users and syntax.OrderedPortConnectionSyntax in map(type, instance.syntax.connections):
            raise self.by_position(instance, cell)
        for connection in instance.portConnections:
            port = connection.port
            if (bits := self.outer_bits(connection, instance, place)) is not None:
                declared = indices_of(port.type.fixedRange) if is_users and not port.type.isScalar else None
                self.attach(leaf, instance, port.name, self.pins(instance, cell, port.name, declared), bits)

    def connect_cell(self, instance: Any, place: Place, prefix: str) -> None:
        """A library cell, or an array of them, of which slang knows nothing."""
        cell, name = instance.definitionName, prefix + database_name(instance.name)
        if cell not in self.cells.pins:
            missing = f"{name} is a {cell}, which neither the netlist nor a LEF file defines"
            raise self.source.error(instance.location, f"{missing}: give its LEF with --lef")
        leaves = [self.add_leaf(instance, cell, place, name) for name in self.array_names(instance, name)]
        known = self.known_pins[cell]
        for port, bits in self.cell_connections(instance, cell, place, len(leaves)).items():
            pins = known.get(port) or known.setdefault(port, self.pins(instance, cell, port))
            if len(leaves) == len(pins) == len(bits) == 1 and bits[0] != OPEN:  # nearly all are, so this is for speed
                leaves[0].pins.append(pins[0])
                leaves[0].nets.append(bits[0])
            elif bits:
                shared = len(bits) != len(pins) * len(leaves)
                for index, leaf in enumerate(leaves):
                    own = bits if shared else bits[index * len(pins) : (index + 1) * len(pins)]
                    self.attach(leaf, instance, port, pins, own)

    def array_names(self, instance: Any, name: str) -> list[str]:
        """From left to right; just `name` if it is no array."""
        names = [name]
        for indices in self.source.dimensions(instance):
            limits.check_size(self.source.where(instance.location), cells=len(self.leaves) + len(names) * len(indices))
            names = [f"{name}\\[{index}\\]" for name in names for index in indices]
        return names

    def cell_connections(self, instance: Any, cell: str, place: Place, copies: int) -> dict[str, Sequence[int]]:
        """The bits on each port that is named; none if it is open."""
        wires, ports = self.wires, instance.portNames
        found: dict[str, Sequence[int]] = {}
        for port, connection in zip(ports, instance.portConnections, strict=True):
            if not port:
                raise self.by_position(instance, cell)
            if port in found:
                raise self.source.error(instance.location, f"{instance.name} connects {port} twice")
            if type(connection) is not ast.SimpleAssertionExpr or connection.repetition is not None:
                raise self.source.error(instance.location, f"cannot tell what is on {instance.name}/{port}")
            expression = connection.expr
            if type(expression) is ast.NamedValueExpression and (bits := wires.of_symbol.get(expression.symbol)):
                found[port] = bits
            elif type(expression) is ast.EmptyArgumentExpression:
                found[port] = ()
            elif (value := constant(expression, instance)) is not None:
                digits = _fitted(value, expression, len(self.pins(instance, cell, port)), copies)
                found[port] = wires.tied(digits, place, expression)
            else:
                found[port] = wires.bits(expression, place, instance)
        if self.has_wildcards or () in found.values():
            self.add_implied(instance, found)
        return found

    def add_implied(self, instance: Any, found: dict[str, Sequence[int]]) -> None:
        """SystemVerilog's `.A` and `.*`, which slang leaves open where it does not know the module."""

        def wire(name: str) -> Sequence[int] | None:
            return self.wires.of_symbol.get(instance.parentScope.lookupName(f"\\{name} "))

        for node in instance.syntax.connections:
            if type(node) is syntax.NamedPortConnectionSyntax and not node.openParen:
                if (bits := wire(node.name.valueText)) is None:
                    raise self.source.error(instance.location, f"there is no wire {node.name.valueText}")
                found[node.name.valueText] = bits
            elif type(node) is syntax.WildcardPortConnectionSyntax:
                for port in dict.fromkeys(pin.partition("[")[0] for pin in self.cells.pins[instance.definitionName]):
                    if port not in found and (bits := wire(port)) is not None:
                        found[port] = bits

    def by_position(self, instance: Any, cell: str) -> InputError:
        fault = f"{instance.name or instance.arrayName} connects {cell} by position, but a LEF has no order of pins"
        return self.source.error(instance.location, f"{fault}: connect by name, or add a stub of it")

    def add_leaf(self, instance: Any, cell: str, place: Place, name: str) -> FlatInstance:
        path = self.claim(place, name, instance.location)
        leaf = self.leaves[path] = FlatInstance("/".join(path), cell, [], [], self.marks.holds_cell(instance, path))
        return leaf

    def pins(self, instance: Any, cell: str, port: str, declared: range | None = None) -> list[int]:
        if (pins := self.cells.of_port(cell, undisguised(port), declared)) is None:
            bus = f"[{declared[0]}:{declared[-1]}]" if declared else ""
            missing = f"{instance.name or instance.arrayName} connects {port}{bus}, which the LEF's {cell} lacks"
            raise self.source.error(instance.location, f"{missing}: mend the netlist, or give the right LEF with --lef")
        return pins

    def attach(self, leaf: FlatInstance, instance: Any, port: str, pins: list[int], bits: Sequence[int]) -> None:
        if len(bits) != len(pins):
            raise self.wires.mismatch(instance.location, len(bits), len(pins), f"{leaf.name}/{port}")
        for pin, bit in zip(pins, bits, strict=True):
            if bit != OPEN:
                leaf.pins.append(pin)
                leaf.nets.append(bit)


def _module_of(member: Any) -> str | None:
    return member.definition.name if type(member) is ast.InstanceSymbol else getattr(member, "definitionName", None)


def _fitted(value: Any, expression: Any, width: int, copies: int) -> list[str]:
    """The digits of a constant, extended or cut to a port's width as Verilog does."""
    digits = [str(value[k]) for k in reversed(range(min(value.bitWidth, width * copies)))]
    if value.bitWidth == width * copies:
        return digits
    fills = type(expression) is ast.UnbasedUnsizedIntegerLiteral or value.isSigned
    fill = digits[0] if fills or (expression.isUnsizedInteger and digits[0] in "xz") else "0"
    return ([fill] * width + digits)[-width:]


def _only_system_tasks(statement: Any) -> bool:
    """Such as `initial $sdf_annotate(...)`."""
    if type(statement) is ast.BlockStatement:
        return _only_system_tasks(statement.body)
    if type(statement) is ast.StatementList:
        return all(map(_only_system_tasks, statement.list))
    return statement.syntax is not None and quoted(statement.syntax).startswith("`$")
