"""Connect the supply pins and the constants of a circuit. Placing may leave them open, and routing may not."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from or3d.design.fold.assemble import unused_prefix, with_fixed
from or3d.design.fold.layout import PLACED, SUPPLY_USES, Layout, Nets, Pins, term_starts
from or3d.design.fold.metal.power import supply_net
from or3d.errors import InputError
from or3d.finish.inputs.cells import Tie
from or3d.model.arrays import Ints, repeated

#: By the use of a supply, the level that it stands for.
_LEVELS = dict(zip(SUPPLY_USES, ("high", "low"), strict=True))


def with_supplies(layout: Layout) -> Layout:
    """Each open supply pin joins the net that most pins of its name are on, or else that of the power grid."""
    terms, pin_terms = [term for master in layout.masters for term in master.terms], layout.pin_terms()
    for use in SUPPLY_USES:
        if (name := supply_net(layout, use)) not in layout.nets.names:
            layout = _with_nets(layout, [name], use)
    of_grid = {use: layout.nets.names.index(supply_net(layout, use)) for use in SUPPLY_USES}
    on_supply = layout.nets.is_supply[layout.pins.net]
    counts = Counter(zip(pin_terms[on_supply].tolist(), layout.pins.net[on_supply].tolist(), strict=True))
    by_name = {terms[term].name: net for (term, net), _ in counts.most_common()[::-1] if not terms[term].is_signal}
    due = np.array(
        [-1 if term.is_signal else by_name.get(term.name, of_grid.get(term.use, -1)) for term in terms], np.int32
    )
    starts = term_starts(layout.masters)
    instance, term = repeated(np.diff(starts)[layout.instances.master])
    net = due[starts[layout.instances.master[instance]] + term]
    net[np.searchsorted(instance, layout.pins.instance) + layout.pins.term] = -1
    more = net[net >= 0], instance[net >= 0], term[net >= 0]
    return replace(
        layout, pins=Pins(*(np.concatenate(pair, dtype=np.int32) for pair in zip(layout.pins, more, strict=True)))
    )


def with_tie_cells(layout: Layout, cells: Mapping[str, Tie]) -> Layout:
    """No router wires a signal pin to a supply, so each such pin and port gets a tie cell. `cells` is by supply use."""
    terms = [term for master in layout.masters for term in master.terms]
    is_input = np.array([term.is_signal for term in terms], bool)[layout.pin_terms()]
    for use, level in _LEVELS.items():
        is_level = np.array([each == use for each in layout.nets.uses], bool)
        pins = np.flatnonzero(is_input & is_level[layout.pins.net[: len(is_input)]])
        ports = [k for k, port in enumerate(layout.ports) if is_level[port.net]]
        if not (len(pins) or ports):
            continue
        if use not in cells:
            raise InputError(
                f"{layout.name} ties signals {level}, and no Liberty file has a tie-{level} cell that may be used: "
                f"name one with --tie-{level}, or check --dont-use"
            )
        corners = np.array([layout.ports[k].box[:2] for k in ports], np.int64).reshape(-1, 2)
        xy = np.vstack([layout.instances.xy[layout.pins.instance[pins]], corners])
        nets = len(layout.nets.names) + np.arange(len(xy))
        layout = with_new_ties(layout, cells[use], use, xy)
        pin_net, own = layout.pins.net.copy(), list(layout.ports)
        pin_net[pins] = nets[: len(pins)]
        for port, net in zip(ports, nets[len(pins) :].tolist(), strict=True):
            own[port] = own[port]._replace(net=net, use="SIGNAL")
        layout = replace(layout, pins=layout.pins._replace(net=pin_net), ports=own)
    return layout


def with_new_ties(layout: Layout, tie: Tie, use: str, xy: Ints) -> Layout:
    """With a tie cell at each of these places. They and their nets, which have no loads yet, come last."""
    taken = "\n".join(["", *chain(layout.instances.names, layout.nets.names), ""]).replace("_net\n", "\n")
    prefix = unused_prefix(f"tie_{_LEVELS[use]}_", taken)
    names, nets = [f"{prefix}{k}" for k in range(len(xy))], len(layout.nets.names) + np.arange(len(xy))
    layout = _with_nets(layout, [f"{name}_net" for name in names], "SIGNAL")
    layout = with_fixed(layout, tie.master, names, xy, np.zeros(len(xy), np.int8), {tie.output: nets})
    layout.instances.status[-len(xy) :] = PLACED
    return layout


def _with_nets(layout: Layout, names: list[str], use: str) -> Layout:
    old, count = layout.nets, len(names)
    weight, dont_touch = (
        np.append(old.weight, np.ones(count, np.int64)),
        np.append(old.dont_touch, np.zeros(count, bool)),
    )
    return replace(layout, nets=Nets(old.names + names, old.uses + [use] * count, weight, dont_touch))
