"""The flow's quality: its length against OpenROAD's 2D placement, and its density."""

import numpy as np
import pytest
from opendb_cases import layout_of

from or3d.design.fold.circuit import Circuit
from or3d.model.lengths import flat_hpwl
from or3d.model.placement import Placement
from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.run.flat2d import place_2d
from or3d.runtime.child import Child
from or3d.settings import Settings


def hpwl_of(layout):
    """In µm, with pins where or3d takes them to be."""
    count = len(layout.instances.names)
    netlist = Circuit(layout, (layout.masters, layout.masters), np.zeros(count, np.int8), False).netlist()
    xy, orient = netlist.fixed_xy.copy(), netlist.fixed_orient.copy()
    xy[:count], orient[:count] = layout.instances.xy, layout.instances.orient
    return flat_hpwl(netlist, Placement(netlist.pinned_tier, xy, orient, np.zeros((netlist.nets, 2)))) / 1000


def test_the_demo_folds_to_about_the_ideal_share_of_its_2d_length(demo, tmp_path):
    settings = Settings(lef=[demo.lef], density=0.75)
    metrics = job.run(demo.large_netlist, tmp_path / "3d", settings, Journal())
    place_2d(demo.large_netlist, tmp_path / "2d.odb", settings)
    with Child("reading the 2D placement") as child:
        flat = hpwl_of(child.call(layout_of, tmp_path / "2d.odb"))
    assert 0.5 < metrics["hpwl"] / flat < 0.69  # the ideal fold is 0.707, and seeds differ by about 0.01


@pytest.mark.slow
def test_timing_does_not_pull_a_half_empty_die_past_its_density(
    openroad_ready, shared, asap7_lefs, score_def, tmp_path
):
    design, sdc = (shared / f"data/placed/aes.{kind}" for kind in ("def.gz", "sdc"))
    timing = {"lib": sorted((shared / "data/asap7/lib").glob("asap7*")), "sdc": sdc}
    job.run(design, tmp_path, Settings(lef=list(asap7_lefs), density=0.65, one_die=True, **timing), Journal())
    assert abs(score_def(asap7_lefs, design, tmp_path)["density"] - 0.65) < 0.02
