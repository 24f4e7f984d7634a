"""The trace joins all metal that meets across the bond. Here wires are planted on dies that have only two pads."""

import numpy as np
import pytest
from opendb_cases import DEMO_LEF, lef

from or3d.design.fold.layout import (
    HBT_MASTER,
    HBT_PIN,
    Floorplan,
    Instances,
    Layout,
    Master,
    MasterPin,
    Nets,
    Pins,
    Port,
    Shape,
)
from or3d.signoff.tapeout import trace
from or3d.signoff.tapeout.drawing import Conductor, Drawing

LAYERS = [Conductor(name, name[0] == "V") for name in ("M7", "V7", "M8", "V8", "M9")]
PAD = f"""MACRO {HBT_MASTER} CLASS COVER BUMP ; SIZE 0.2 BY 0.2 ;
PIN {HBT_PIN} PORT LAYER M8 ; RECT 0 0 0.2 0.2 ; END END {HBT_PIN}
END {HBT_MASTER}
"""
#: Each supply has a pad on both dies, with its centre at this x and at y = 100, and below it the package's port.
SUPPLIES = {"VDD": 100, "VSS": 2100}


def die(folder, side, wires):
    """Each wire is a layer and its points."""
    ports = [
        Port(f"{kind}_{net}", number, "INOUT", "POWER", (Shape("M8", (x - 10, 90, x + 10, 110)),))
        for number, (net, x) in enumerate(SUPPLIES.items())
        for kind in (["hbt"] if side == "top" else ["hbt", "feed"])
    ]
    names, corners = [f"hbt_{net}" for net in SUPPLIES], np.array([(x - 100, 0) for x in SUPPLIES.values()])
    master = Master(HBT_MASTER, "COVER_BUMP", 200, 200, "", None, (MasterPin(HBT_PIN, 100, 100, "INOUT", "SIGNAL"),))
    zeros = np.zeros(2, np.int64)
    instances, nets = (
        Instances(names, zeros, corners, zeros, zeros, zeros),
        Nets([*SUPPLIES], ["POWER"] * 2, zeros, zeros),
    )
    layout = Layout(
        side, Floorplan((0, 0, 3000, 3000), [], []), [master], instances, nets, Pins(*[zeros[:0]] * 3), ports
    )
    pads = "".join(
        f"- {name} {HBT_MASTER} + FIXED ( {x} 0 ) N ;\n" for name, (x, _) in zip(names, corners, strict=True)
    )
    paths = [f"- w + ROUTED {layer} 40 {' '.join(f'( {x} {y} )' for x, y in at)} ;\n" for layer, *at in wires]
    (text := folder / f"{side}.def").write_text(
        f"DESIGN {side} ;\nUNITS DISTANCE MICRONS 1000 ;\nCOMPONENTS 2 ;\n{pads}END COMPONENTS\n"
        f"SPECIALNETS {len(paths)} ;\n{''.join(paths)}END SPECIALNETS\nEND DESIGN\n"
    )
    lefs = [DEMO_LEF, lef(folder / "pad.lef", PAD)]
    return layout, Drawing(text, lefs, LAYERS, 1000, {HBT_MASTER: [Shape("M8", (0, 0, 200, 200))]})


VDD, VSS = (("M8", (x, 100), (x, 2000)) for x in SUPPLIES.values())
ACROSS = "M8", (0, 1000), (2200, 1000)
ABOVE = "there is metal above the pads' layer M8, where the other die lies: "
SHORT = "short between VDD and VSS in the bond, on M8 of the bottom die at "


@pytest.mark.parametrize(
    ("top", "bottom", "faults"),
    [
        ([VDD], [VDD, VSS], []),
        ([VDD, ACROSS], [VSS], [SHORT + "(2.1, 1.0) µm"]),
        ([VDD, ACROSS], [VDD, VSS], [SHORT + "(2.1, 1.0) µm"]),
        ([ACROSS], [VDD, VSS], [SHORT + "(0.1, 1.0) µm"]),
        ([VDD, VSS], [ACROSS], [SHORT + "(0.1, 1.0) µm"]),
        ([("M8", (0, 100), (0, 500)), ("M8", (0, 480), (2100, 480))], [VSS], [SHORT + "(2.09, 0.48) µm"]),
        ([("M7", *ACROSS[1:])], [VDD, VSS], []),
        (
            [("M9", (0, 500), (400, 500))],
            [],
            [
                ABOVE + "on M9 of the top die at (0.2, 0.5) µm",
            ],
        ),
    ],
    ids=["alike", "crossing", "also alike", "loose above", "loose below", "a wire's end", "buried", "over the pads"],
)
def test_metal_that_meets_on_the_pads_layer_is_joined(tmp_path, top, bottom, faults):
    dies, drawings = zip(die(tmp_path, "top", top), die(tmp_path, "bottom", bottom), strict=True)
    assert trace.faults(dies, drawings, [None, None]) == faults
