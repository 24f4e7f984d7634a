"""design.npz: the circuit and the rules that a result must meet, kept with it so that it can be checked alone."""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.circuit import Circuit
from or3d.design.fold.folded import FoldedDesign
from or3d.design.fold.layout import (
    Floorplan,
    Instances,
    Layout,
    Master,
    MasterPin,
    Nets,
    Pins,
    Port,
    Shape,
    SoftBlockage,
    Track,
)
from or3d.errors import InputError
from or3d.model.arrays import Box
from or3d.model.bond import Bond
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.problem import Die, Problem
from or3d.model.rows import table

#: In format 1 an HBT had no landing: its port had its pad's shape, and the pad was on the net.
#: Format 3 is written only for a result that needs it, so that an older or3d still reads the others.
FORMAT_VERSION, _PLAIN_VERSION = 3, 2
#: The keys of the bond that format 3 added.
_NEW_KEYS = ("is_array", "is_staggered", "area")
FILE = "design.npz"


class Reference(NamedTuple):
    circuit: Circuit
    problem: Problem  # its dies have no rows: those are the blocks' own
    sites: list[str]  # by tier
    hbt_lef: str
    #: By tier, the landing about (0, 0); none in format 1.
    landings: list[Shape]
    #: By tier, the tracks on which sites and macro pins lie; none in format 1.
    tracks: list[list[Track]]
    #: By tier, the masters of taps, endcaps and a pad ring's fillers, whose class need not say so.
    taps: list[list[str]]
    supply_sites: list[tuple[str, int, int]]  # as in `Bonding`
    #: By tier. A die's own file has no partial ones.
    soft_blockages: list[list[SoftBlockage]]
    input_masters: list[Master]  # the circuit's layout has the bottom die's in their place


def save(stack: FoldedDesign, hbt_lef: str, path: Path) -> None:
    circuit, layout, problem = stack.circuit, stack.circuit.layout, stack.problem
    bond = {key: value for key, value in asdict(problem.bond).items() if value or key not in _NEW_KEYS}
    header = {
        "format_version": FORMAT_VERSION if bond.keys() & _NEW_KEYS else _PLAIN_VERSION,
        "rules": {
            key: getattr(problem, key) for key in ("name", "outline", "core", "halo", "units_per_micron", "channel")
        },
        **({"top_core": problem.top_core} if problem.top_core else {}),
        "own_halos": list(problem.own_halos.items()),
        "bond": bond,
        "dies": [_die_header(stack, tier) for tier in (TOP, BOTTOM)],
        "rotate_macros": circuit.rotate_macros,
        "hbt_lef": hbt_lef,
        "supply_sites": stack.bonding.supply_sites,
        "instances": layout.instances.names,
        "nets": layout.nets.names,
        "uses": layout.nets.uses,
        "ports": layout.ports,
    }
    if layout.masters != circuit.masters[BOTTOM]:
        header["input_masters"] = layout.masters
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), "pinned_tier": circuit.pinned_tier}
    arrays |= {name: array for name in ("padding", "rail") if (array := getattr(circuit, name)) is not None}
    for prefix, columns in (("instance", layout.instances), ("net", layout.nets), ("pin", layout.pins)):
        arrays |= {f"{prefix}_{k}": column for k, column in columns._asdict().items() if isinstance(column, np.ndarray)}
    # Not np.savez_compressed, which takes four times as long for files a tenth smaller.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _die_header(stack: FoldedDesign, tier: int) -> dict[str, Any]:
    plan, die = stack.plans[tier], stack.problem.dies[tier]
    return {
        "site": plan.site,
        "max_area": die.max_area,
        "blockages": die.blockages.tolist(),
        "masters": stack.circuit.masters[tier],
        "macro_tracks": [(cell, lattices.tolist()) for cell, lattices in die.macro_tracks.items()],
        "high_macros": die.high_macros,
        "landing": stack.bonding.landings[tier].port(0, 0),
        "tracks": plan.floorplan.tracks,
        "soft_blockages": plan.floorplan.soft_blockages,
        "taps": [
            master.name for master in (*plan.tap_cells.masters, *{each.master: None for each in plan.ring_fillers})
        ],
    }


def load(path: Path) -> Reference:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this or3d reads up to {FORMAT_VERSION}: upgrade or3d"
                )
            return _reference(header, arrays)
    except FileNotFoundError:
        raise InputError(f"{path} is missing, and a result cannot be checked without it") from None
    except (ValueError, LookupError, TypeError, EOFError, OSError, NotImplementedError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is damaged, and a result cannot be checked without it: place the design again"
        ) from None


def _reference(header: dict[str, Any], arrays: Any) -> Reference:
    rules = header["rules"] | {key: _box(header["rules"][key]) for key in ("outline", "core")}
    rules["top_core"] = _box(header["top_core"]) if "top_core" in header else None
    rules["own_halos"] = dict(header.get("own_halos", ()))
    top, bottom = (_masters(die["masters"]) for die in header["dies"])
    ports = [
        Port._make([*port[:-1], tuple(Shape(layer, _box(box)) for layer, box in port[-1])]) for port in header["ports"]
    ]
    layout = Layout(
        rules["name"],
        Floorplan(rules["outline"], [], []),
        bottom,
        Instances(header["instances"], *(arrays[f"instance_{name}"] for name in Instances._fields[1:])),
        Nets(header["nets"], header["uses"], *(arrays[f"net_{name}"] for name in Nets._fields[2:])),
        Pins(*(arrays[f"pin_{name}"] for name in Pins._fields)),
        ports,
    )
    circuit = Circuit(
        layout, (top, bottom), arrays["pinned_tier"], header["rotate_macros"], arrays.get("padding"), arrays.get("rail")
    )
    upper, lower = map(_die, header["dies"])
    problem = Problem(netlist=circuit.netlist(), dies=(upper, lower), bond=_bond(header["bond"]), **rules)
    routable = [die for die in header["dies"] if "landing" in die]
    return Reference(
        circuit,
        problem,
        sites=[die["site"][0] for die in header["dies"]],
        hbt_lef=header["hbt_lef"],
        landings=[Shape(die["landing"][0], _box(die["landing"][1])) for die in routable],
        tracks=[list(map(Track._make, die["tracks"])) for die in routable],
        taps=[die.get("taps", []) for die in header["dies"]],
        supply_sites=[(use, x, y) for use, x, y in header.get("supply_sites", ())],
        soft_blockages=[
            [SoftBlockage(_box(box), share) for box, share in die.get("soft_blockages", ())] for die in header["dies"]
        ],
        input_masters=_masters(header.get("input_masters", ())) or bottom,
    )


def _masters(stored: Any) -> list[Master]:
    return [Master._make([*master[:-1], tuple(map(MasterPin._make, master[-1]))]) for master in stored]


def _die(header: dict[str, Any]) -> Die:
    _, site_width, row_height = header["site"]
    return Die(
        rows=table([]),
        row_height=row_height,
        site_width=site_width,
        max_area=header["max_area"],
        blockages=table(header["blockages"]),
        macro_grid=(site_width, row_height),
        macro_tracks={cell: np.array(lattices, np.int64) for cell, lattices in header.get("macro_tracks", ())},
        high_macros=tuple(header.get("high_macros", ())),
    )


def _bond(header: dict[str, Any]) -> Bond:
    values: dict[str, Any] = {key: tuple(value) if isinstance(value, list) else value for key, value in header.items()}
    if grid := values.pop("grid", None):  # format 1
        values["step"] = grid, grid
    values["keep_outs"] = tuple(map(_box, header.get("keep_outs", ())))
    return Bond(**values)


def _box(values: list[int]) -> Box:
    x0, y0, x1, y1 = values
    return x0, y0, x1, y1
