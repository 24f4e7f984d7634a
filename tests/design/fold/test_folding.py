"""Folding: the outline, the IO pins, the dies' limits, taps and fixed cells."""

from dataclasses import replace

import numpy as np
import pytest
from opendb_cases import MARGIN, ROW, SITE, Def, extra_lef, settings_for

from or3d.design.fold import rows
from or3d.design.fold.layout import Master, Site
from or3d.errors import InputError
from or3d.formats.partition_file import read_partition
from or3d.model.check import overlapping
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.orientation import mask_of
from or3d.model.rows import table


@pytest.fixture
def fold(openroad, tmp_path):
    def run(design, grow=1.0, **options):
        return openroad.fold(design.write(tmp_path), settings_for(extra_lef(tmp_path), **options), grow)

    return run


def area(box):
    return (box[2] - box[0]) * (box[3] - box[1])


def assert_pins_are_routable(stack):
    """Inside the outline, on a track, and a layer's spacing apart."""
    plan, (x0, y0, x1, y1) = stack.plans[BOTTOM], stack.problem.outline
    shapes = [shape for port in stack.circuit.layout.ports for shape in port.shapes]
    assert len(shapes) == len(stack.circuit.layout.ports)
    for name, layer in plan.library.layers.items():
        boxes, axis = table([shape.box for shape in shapes if shape.layer == name]), int(layer.horizontal)
        tracks = {t.start + k * t.step for t in plan.floorplan.tracks if t[:2] == (name, axis) for k in range(t.number)}
        assert set((boxes[:, axis] + boxes[:, axis + 2]) / 2) <= tracks
        assert (boxes[:, :2] >= (x0, y0)).all() and (boxes[:, 2:] <= (x1, y1)).all()
        assert overlapping(boxes + np.array([0, 0, layer.spacing, layer.spacing]), 100) == []


@pytest.mark.parametrize(("count", "sites", "origin"), [(12, 60, (0, 0)), (31, 400, (-7013, 2001)), (50, 33, (5, 5))])
def test_the_cores_halve_the_area_and_keep_the_aspect_ratio(fold, count, sites, origin):
    design = Def(count, sites, origin).chain(["DEMO_INV"] * 9)
    problem = fold(design).problem
    x0, y0, x1, y1 = problem.core
    assert 2 * area(problem.core) / (count * ROW * sites * SITE) == pytest.approx(1, abs=0.025)
    assert (y1 - y0) / (count * ROW) == pytest.approx(0.5**0.5, abs=0.5 / count)
    assert problem.outline[:2] == origin
    # The margins shrink too, by whole sites, so that the cells' pins still meet the tracks.
    assert (x0 - origin[0], y0 - origin[1], problem.outline[2] - x1) == (14 * SITE, 3 * ROW, round(MARGIN / 2**0.5))
    assert area(fold(design, grow=1.5).problem.core) / area(problem.core) == pytest.approx(1.5, abs=0.05)


def test_io_pins_go_to_their_scaled_places_on_the_bottom_die(fold):
    design = Def(40, 200).chain(["DEMO_INV"])
    side = design.outline[2]
    places = [(42, 3000), (42, 3048), (42, 3096), (side - 42, 9000), (6000, 5000), (6000, 5001)]
    for k, place in enumerate(places):
        design.port(f"p{k}", f"p{k}", place)
    folded = fold(design)
    netlist, outline = folded.problem.netlist, folded.problem.outline
    assert np.abs(netlist.fixed_xy[1:] - np.array(places) * outline[2:] / side).max() < 150
    assert netlist.pinned_tier.tolist() == [FREE] + [BOTTOM] * 6
    assert_pins_are_routable(folded.stack)


def test_more_pins_than_the_edge_holds_take_other_layers_and_lanes(fold):
    design = Def().chain(["DEMO_INV"] * 4)
    for k in range(900):
        design.port(f"p{k}", f"p{k}", *[(42, 100 + 5 * k)] * (k % 2))
    design.port("face", "face", (2000, 2000), layer="M7")
    folded = fold(design)
    assert folded.stack.growth == 1
    assert {port.shapes[0].layer for port in folded.stack.circuit.layout.ports} == {"M4", "M5", "M6"}
    assert_pins_are_routable(folded.stack)
    with pytest.raises(InputError, match="cannot hold 901 IO pins"):
        fold(design, die_area="0 0 0.8 0.8")


def test_a_die_may_hold_the_target_density_and_a_denser_design_raises_it(fold):
    sparse = fold(Def().chain(["DEMO_BUF"] * 50), density=0.6)
    assert [die.max_area for die in sparse.problem.dies] == [pytest.approx(0.6 * area(sparse.problem.core), abs=1)] * 2
    dense = fold(Def().chain(["DEMO_BUF"] * 120), density=0.6)
    assert "target density is raised" in dense.said
    assert 120 * 5 / 720 < dense.problem.density < 0.87
    assert sum(die.max_area for die in dense.problem.dies) > dense.problem.netlist.area[0].sum()


def test_pinned_cells_get_the_room_that_they_need(fold, tmp_path):
    (pins := tmp_path / "pins.txt").write_text("".join(f"u{k} 0\n" for k in range(60)))
    problem = fold(Def().chain(["DEMO_BUF"] * 70), density=0.6, pin_tiers=pins).problem
    assert problem.dies[TOP].max_area >= problem.netlist.area[TOP, :60].sum()


def test_a_core_that_cannot_hold_its_cells_grows_unless_the_user_fixed_it(fold):
    design = Def(1, 60).chain(["DEMO_DFF"] * 3)  # 20 sites each: a die of 30 sites holds one
    design.nets.clear()
    folded = fold(design)
    assert folded.stack.growth > 1
    assert sum(((die.rows[:, 1] - die.rows[:, 0]) // (20 * SITE)).sum() for die in folded.problem.dies) >= 3
    assert fold(design, die_area="1 2 3 2.5").problem.outline == (1000, 2000, 3000, 2500)
    with pytest.raises(InputError, match="too small for a single row"):
        fold(design, die_area="0 0 5 0.1")


def test_macros_may_turn_as_their_symmetry_and_the_platform_allow(fold, tmp_path):
    design = Def(40, 200).chain(["RAM"])
    assert fold(design).problem.netlist.orientations[0] == mask_of("R0", "MX", "MY", "R180")
    (platform := tmp_path / "p.toml").write_text('format_version = 1\nextends = "asap7"\nrotate_macros = true')
    assert fold(design, platform=str(platform)).problem.netlist.orientations[0] == 255


def test_the_bond_follows_the_settings_on_the_manufacturing_grid(fold):
    folded = fold(Def().chain(["DEMO_INV"]), hbt_size=0.501, hbt_spacing=0.25, hbt_cost=2, max_hbts=7)
    bond = folded.problem.bond
    assert (bond.size, bond.spacing, bond.cost, bond.max_hbts) == ((502, 502), 250, 2000, 7)
    assert "0.502" in folded.said


def test_fixed_cells_are_released_by_folding_and_honoured_in_a_kept_outline(fold):
    design = Def().chain(["DEMO_INV"] * 4)
    design.components += [f"f{k} DEMO_BUF {design.fixed(k, 1)}" for k in range(3)] + ["off DEMO_INV + FIXED ( 7 7 ) N"]
    assert not fold(design).problem.netlist.fixed.any()
    kept = fold(design, keep_outline=True)
    netlist = kept.problem.netlist
    assert kept.problem.outline == design.outline
    assert netlist.pinned_tier[4:].tolist() == [BOTTOM, TOP, FREE, FREE]
    assert netlist.fixed_xy[netlist.fixed].tolist() == [[MARGIN, MARGIN + ROW], [MARGIN + SITE, MARGIN + ROW]]
    assert "on the top die: f1" in kept.said and "placed anew: f2, off" in kept.said


@pytest.mark.parametrize(
    ("masters", "message"),
    [
        ([], "no instances"),
        (["IOPAD"], "is not placed: place the pad ring first"),
        (["BALL"], "u0 is a bump"),
        (["ODD"], "mixed heights"),
    ],
)
def test_what_cannot_be_folded_is_refused(fold, masters, message):
    with pytest.raises(InputError, match=message):
        fold(Def().chain(masters))


def test_cut_rows_keep_exactly_the_sites_that_no_box_touches():
    random, site = np.random.default_rng(0), Site("s", 7, 10)
    whole = rows.full_rows((3, -20, 213, 60), site, False)
    for _ in range(50):
        corner = random.integers(-30, 200, (6, 2)) // (1, 3)
        boxes = np.hstack([corner, corner + random.integers(1, 40, (6, 2))])
        left = {(x, y) for x0, x1, y, _ in rows.cut(whole, boxes, site).tolist() for x in range(x0, x1, 7)}
        every = [(x, y) for x in range(3, 213, 7) for y in range(-20, 60, 10)]
        assert left == {
            (x, y) for x, y in every if not any(a < x + 7 and x < c and b < y + 10 and y < d for a, b, c, d in boxes)
        }


def test_every_well_is_within_the_distance_of_a_tap():
    site, tap = Site("s", 10, 100), Master("TAP", "CORE_WELLTAP", 20, 100, "", "s", ())
    taps = rows.make_taps(rows.full_rows((0, 0, 5000, 700), site, False), rows.TapCells(tap, tap, 500), site)
    assert taps.is_endcap.sum() == 14
    for boundary in range(0, 800, 100):  # a well lies across each edge of a row
        beside = np.unique(taps.spans[np.isin(taps.spans[:, 2], [boundary - 100, boundary]), 0])
        assert np.diff(beside).max() <= 500


def test_soft_and_partial_blockages_are_not_made_hard(fold):
    kinds = ("+ PARTIAL 60", 2000), ("+ SOFT", 2500), ("", 3000)
    lines = [f"- PLACEMENT {kind} RECT ( {x} 2000 ) ( {x + 400} 3000 ) ;" for kind, x in kinds]
    design = Def(more="\n".join(["BLOCKAGES 3 ;", *lines, "END BLOCKAGES"])).chain(["DEMO_INV"])
    folded = fold(design, keep_outline=True)
    assert folded.problem.dies[TOP].blockages.tolist() == [[3000, 2000, 3400, 3000]]
    assert [each.most_density for each in folded.stack.plans[TOP].floorplan.soft_blockages] == [0.6, 0]
    assert "3 blockages are dropped" in fold(design).said


def test_the_log_names_special_wires_that_are_dropped(fold):
    special = "SPECIALNETS 1 ;\n- mesh + USE CLOCK + ROUTED M4 48 ( 2000 2000 ) ( 3000 * ) ;\nEND SPECIALNETS"
    design = Def(30, 150, more=special).chain(["RAM", "DEMO_INV"])
    assert "dropped" not in fold(replace(design, more="")).said
    assert "special wires of signal nets" in fold(design).said


def test_files_of_tiers_may_name_the_dropped_instances(fold, tmp_path):
    design = Def().chain(["DEMO_INV"] * 2)
    design.components += [r"TAP\[1\] DEMO_TAP", "FILLER DEMO_FILL"]
    (path := tmp_path / "tiers.txt").write_text("u0 0\nu1 1\nTAP[1] 0\nFILLER 1\n")
    netlist = fold(design, pin_tiers=path).problem.netlist
    assert read_partition(path, netlist).tolist() == [TOP, BOTTOM]


def test_the_netlist_knows_drivers_and_clocks(fold):
    design = Def().chain(["DEMO_INV", "DEMO_BUF"]).port("in", "u_n0", (42, 500))
    design.port("out", "u_n2", (42, 900), direction="OUTPUT").nets["u_n1"].append("+ USE CLOCK")
    netlist = fold(design).problem.netlist
    drivers = [netlist.cell_names[cell] for cell in netlist.pin_cell[netlist.driver]]
    assert dict(zip(netlist.net_names, drivers, strict=True)) == {"u_n0": "in", "u_n1": "u0", "u_n2": "u1"}
    assert netlist.is_clock.tolist() == [name == "u_n1" for name in netlist.net_names]
