"""A small contest case with a known structure, for the tests of min-cut, reports, sweeps and benchmarks."""


def two_rings(cells=20, bridges=1, top_util=70, bottom_util=70, top_width=10, nets=True):
    """Two rings of `cells` cells, each joined to its two next neighbours, with `bridges` nets between the rings."""
    names = [[f"{ring}{k}" for k in range(cells)] for ring in "ab"]
    wires = [[ring[k], ring[(k + 1) % cells], ring[(k + 2) % cells]] for ring in names for k in range(cells)]
    wires = wires + [[names[0][k], names[1][k]] for k in range(bridges)] if nets else []
    rows = int((2 * cells) ** 0.5) + 1
    lines = ["NumTechnologies 2"]
    for tech, width in (("TA", top_width), ("TB", 10)):
        lines += [f"Tech {tech} 1", f"LibCell M {width} 10 4", *(f"Pin P{k} {2 * k + 1} {k + 3}" for k in range(4))]
    lines += [f"DieSize 0 0 {10 * rows} {10 * rows}", f"TopDieMaxUtil {top_util}", f"BottomDieMaxUtil {bottom_util}"]
    lines += [f"{die}DieRows 0 0 {10 * rows} 10 {rows}" for die in ("Top", "Bottom")]
    lines += ["TopDieTech TA", "BottomDieTech TB", "TerminalSize 4 4", "TerminalSpacing 2"]
    lines += [f"NumInstances {2 * cells}", *(f"Inst {name} M" for ring in names for name in ring)]
    lines += [f"NumNets {len(wires)}"]
    for net, wire in enumerate(wires):
        lines += [
            f"Net n{net} {len(wire)}",
            *(f"Pin {name}/P{k if len(wire) == 3 else 3}" for k, name in enumerate(wire)),
        ]
    return "\n".join(lines) + "\n"
