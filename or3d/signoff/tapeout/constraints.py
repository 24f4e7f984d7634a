"""joined.sdc: the constraints under which the stack was signed off, for a plain timer on `joined.v`.

Each object is named one by one, so nothing depends on the input's hierarchy or on what a pattern finds.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from or3d.design.fold.layout import Layout
from or3d.formats.activity.signals import Activity
from or3d.formats.verilog import Identifiers, linked_name
from or3d.runtime import tcl
from or3d.signoff.tapeout.netlists import joined_module
from or3d.timing.sdc.activities import Activities
from or3d.timing.sdc.binding import FOR_REPAIRS, BoundConstraints, SdcCommand, SdcObject
from or3d.timing.sta.opensta import Crossing

JOINED_SDC = "joined.sdc"
_DELAYS = "-rise -min", "-rise -max", "-fall -min", "-fall -max"
_GETTERS = {"cell": "get_cells", "net": "get_nets", "pin": "get_pins", "port": "get_ports", "clock": "get_clocks"}
_GETTERS |= {"lib_cell": "get_lib_cells -quiet", "lib_pin": "get_lib_pins -quiet"}


def write_constraints(
    dies: Sequence[Layout], bound: BoundConstraints, folder: Path, crossings: Sequence[Crossing] = ()
) -> None:
    """`dies` is by tier."""
    (folder / JOINED_SDC).write_text("\n".join([*_Writer(dies).lines(bound, crossings), ""]), encoding="utf-8")


class _Writer:
    def __init__(self, dies: Sequence[Layout]) -> None:
        module = joined_module(dies)
        names = Identifiers(module, for_spef=True)
        #: By OpenDB's name, the one that OpenSTA gives after it has read joined.v.
        self._cells = {
            each.name: linked_name(text) for each, text in zip(module.instances, names.instances, strict=True)
        }
        self._nets = {net: linked_name(text) for net, text in names.own.items()}
        self._ports = {port.name: linked_name(names.ports[k]) for k, port in enumerate(module.interface.ports)}

    def lines(self, bound: BoundConstraints, crossings: Sequence[Crossing]) -> Iterator[str]:
        yield "# The constraints of the sign-off, for joined.v with joined.spef. The clock trees are timed as built."
        yield "# The numbers have their own units, whichever Liberty file was read first."
        kinds = "time capacitance resistance voltage current power distance"
        yield f"set or3d_units [lmap kind {{{kinds}}} {{ list $kind [sta::unit_scale $kind] }}]"
        yield from (f"sta::set_cmd_unit_scale {kind} {scale:g}" for kind, scale in bound.units.items())
        gates = SdcCommand("set_disable_inferred_clock_gating", [[("cell", name) for name in bound.trusted_gates]])
        for command in (*bound.commands, gates):
            yield from self._command(command)
        yield "foreach clock [all_clocks] { if { ![get_property $clock is_virtual] } { set_propagated_clock $clock } }"
        yield "sta::set_cmd_unit_scale time 1e-12"
        for command in self._activities(bound.activities):
            yield from self._command(command)
        if crossings:
            yield "# Each wire that crosses between the two voltages has its own delay plus bond.level_shift."
        for each in crossings:
            ends = f"-from {self._pin(each.driver, each.output)} -to {self._pin(each.sink, each.input)}"
            for kind, delay in zip(_DELAYS, each.delays, strict=True):
                yield f"set_assigned_delay -net {kind} {ends} {delay:.3f}"
        yield "foreach unit $or3d_units { sta::set_cmd_unit_scale {*}$unit }"

    def _command(self, command: SdcCommand) -> Iterator[str]:
        """Nothing, if the circuit has none of the objects of some word."""
        name, words = command
        if name in FOR_REPAIRS:
            return
        if name == "set_clock_latency" and "-source" not in words:  # on a pin or a port, it is an estimate of a tree
            words = [word if isinstance(word, str) else [each for each in word if each[0] == "clock"] for word in words]
        texts = [tcl.quote(word) if isinstance(word, str) else self._objects(word) for word in words]
        if all(texts):
            yield " ".join([name, *texts])

    def _objects(self, items: Sequence[SdcObject]) -> str:
        parts = list(dict.fromkeys(filter(None, map(self._object, items))))
        return parts[0] if len(parts) == 1 else f"[concat {' '.join(parts)}]" if parts else ""

    def _object(self, item: SdcObject) -> str | None:
        kind, *names = item
        if kind == "text":
            return tcl.quote(names[0])
        if kind in ("top", "design"):
            return "[sta::top_instance]" if kind == "top" else "[current_design]"
        if kind == "lib_arc":
            return (
                f"[lmap cell {self._object(('lib_cell', *names[:2]))} {{ lindex [$cell timing_arc_sets] {names[2]} }}]"
            )
        if kind == "arc":
            start, end = self._pin(*names[:2]), self._pin(*names[2:4])
            return start and end and f"[lindex [get_timing_edges -from {start} -to {end}] {names[4]}]"
        if kind == "pin":
            return self._pin(*names)
        if kind == "port_pin":
            return self._pin("", names[0])
        known = {"cell": self._cells, "net": self._nets, "port": self._ports}.get(kind)
        name = known.get(names[0]) if known is not None else "/".join(names)
        return name and f"[{_GETTERS[kind]} {_braced(name)}]"

    def _pin(self, instance: str, pin: str) -> str | None:
        if instance:
            return f"[get_pins {_braced(f'{self._cells[instance]}/{pin}')}]" if instance in self._cells else None
        # OpenSTA loses a port with an escaped name on the way to its pin.
        if "\\" in (name := self._ports.get(pin, "")):
            return f"[[sta::top_instance] find_pin {_braced(name)}]"
        return self._object(("port", pin))

    def _activities(self, activities: Activities) -> Iterator[SdcCommand]:
        def command(own: Activity, *target: str | list[SdcObject]) -> SdcCommand:
            return SdcCommand(
                "set_power_activity", [*target, "-density", f"{own.density * 1e-12:g}", "-duty", f"{own.duty:g}"]
            )

        for flag, own in (("-global", activities.everywhere), ("-input", activities.inputs)):
            if own:
                yield command(own, flag)
        for pin, own in activities.pins.items():
            # A buffer that was given an activity may be gone. Its signal's driver then has it.
            for instance, name in [pin] if pin[0] is None or pin[0] in self._cells else activities.sources.get(pin, []):
                yield (
                    command(own, "-pins", [("pin", instance, name)])
                    if instance
                    else command(own, "-input_ports", [("port", name)])
                )


def _braced(name: str) -> str:
    return f"{{{name}}}" if not re.search(r"[{}]|\\$", name) else tcl.quote(name)
