"""design.npz: the circuit and the rules that a result must meet, kept with it so that it can be checked alone."""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.errors import InputError
from or3d.fold.circuit import Circuit
from or3d.fold.folding import FoldedDesign
from or3d.fold.layout import Floorplan, Instances, Layout, Master, MasterPin, Nets, Pins, Port, Shape
from or3d.model.problem import Bond, Box, Die, Problem
from or3d.model.rows import table

FORMAT_VERSION = 1
FILE = "design.npz"


class Reference(NamedTuple):
    circuit: Circuit
    problem: Problem  # its dies have no rows: those are the blocks' own
    sites: list[str]  # by tier
    hbt_lef: str


def save(stack: FoldedDesign, hbt_lef: str, path: Path) -> None:
    circuit, layout, problem = stack.circuit, stack.circuit.layout, stack.problem
    header = {
        "format_version": FORMAT_VERSION,
        "rules": {key: getattr(problem, key) for key in ("name", "outline", "core", "halo", "units_per_micron")},
        "bond": asdict(problem.bond),
        "dies": [
            {"site": plan.site, "max_area": die.max_area, "blockages": die.blockages.tolist(), "masters": masters}
            for plan, die, masters in zip(stack.plans, problem.dies, circuit.masters, strict=True)
        ],
        "rotate_macros": circuit.rotate_macros,
        "hbt_lef": hbt_lef,
        "instances": layout.instances.names,
        "nets": layout.nets.names,
        "uses": layout.nets.uses,
        "ports": layout.ports,
    }
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), "pinned_tier": circuit.pinned_tier}
    for prefix, columns in (("instance", layout.instances), ("net", layout.nets), ("pin", layout.pins)):
        arrays |= {f"{prefix}_{k}": column for k, column in columns._asdict().items() if isinstance(column, np.ndarray)}
    # Not np.savez_compressed, which takes four times as long for files a tenth smaller.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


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
    top, bottom = (
        [Master._make([*master[:-1], tuple(map(MasterPin._make, master[-1]))]) for master in die["masters"]]
        for die in header["dies"]
    )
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
    circuit = Circuit(layout, (top, bottom), arrays["pinned_tier"], header["rotate_macros"])
    upper, lower = (
        Die(table([]), die["site"][2], die["site"][1], die["max_area"], table(die["blockages"]), tuple(die["site"][1:]))
        for die in header["dies"]
    )
    bond = Bond(**header["bond"] | {"size": tuple(header["bond"]["size"])})
    problem = Problem(netlist=circuit.netlist(), dies=(upper, lower), bond=bond, **rules)
    return Reference(circuit, problem, [die["site"][0] for die in header["dies"]], header["hbt_lef"])


def _box(values: list[int]) -> Box:
    x0, y0, x1, y1 = values
    return x0, y0, x1, y1
