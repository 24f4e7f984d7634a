"""Taps, rails, spacing and supplies survive the fold."""

from dataclasses import replace

import numpy as np
import pytest
from support.opendb_cases import MARGIN, ROW, SITE, Def, lef, master, placed, settings_for, site

from or3d.design.fold import rows
from or3d.design.fold.layout import Master, Site
from or3d.design.opendb.connectivity import module_of
from or3d.errors import InputError
from or3d.model.check import violations
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.orientation import MIRROR_Y
from or3d.model.placement import without_padding
from or3d.signoff.verify import reference
from or3d.signoff.verify.compare import Comparison


@pytest.fixture
def fold(openroad, tmp_path):
    def run(design, *parts, **options):
        lefs = [lef(tmp_path / "own.lef", *parts)] if parts else []
        return openroad.fold(design.write(tmp_path), settings_for(*lefs, **options))

    return run


def with_lines(text, *lines):
    body, _, end = text.rstrip().rpartition("\n")
    return "\n".join([body, *lines, end, ""])


def railed(name, sites, rails, kind="CORE", pins=("A", "Y"), own_site="asap7sc7p5t"):
    """`rails` has P or G for each edge of a row, from the lowest up."""
    width, lines = round(sites * 0.054, 3), []
    for pin, use in (("VDD", "POWER"), ("VSS", "GROUND")):
        levels = [0.27 * k for k, rail in enumerate(rails) if rail == use[0]]
        lines += [f"PIN {pin}", "DIRECTION INOUT ;", f"USE {use} ;", "PORT", "LAYER M1 ;"]
        lines += [*(f"RECT 0 {y - 0.009:.3f} {width} {y + 0.009:.3f} ;" for y in levels), "END", f"END {pin}"]
    text = master(name, width, round(0.27 * (len(rails) - 1), 2), site=own_site, pins=pins)
    return with_lines(text.replace("CLASS CORE", f"CLASS {kind}"), *lines)


def edged(name, *edges):
    text = " ".join(f"EDGETYPE {edge} ;" for edge in edges)
    return with_lines(master(name, 0.162, 0.27), f'PROPERTY LEF58_EDGETYPE "{text}" ;')


def edge_table(*entries):
    table = " ".join(f"EDGETYPE {entry}" for entry in entries)
    return (
        "PROPERTYDEFINITIONS\nMACRO LEF58_EDGETYPE STRING ;\n"
        f'LIBRARY LEF58_CELLEDGESPACINGTABLE STRING "CELLEDGESPACINGTABLE {table} ;" ;\nEND PROPERTYDEFINITIONS\n'
    )


def tapped(name, columns, design=None):
    """`columns` gives those of a row."""
    design = design or Def(8, 600).chain(["DEMO_INV"] * 4)
    for row in range(design.rows):
        design.components += [f"{name}_{row}_{k} {name} {design.fixed(k, row)}" for k in columns(row)]
    return design


def inner_taps(plan, row):
    spans = plan.taps.spans[~plan.taps.is_endcap]
    return np.sort(spans[spans[:, 2] == np.unique(plan.rows[:, 2])[row], 0])


@pytest.mark.parametrize("kind", ["CORE WELLTAP", "CORE", "CORE SPACER"])
def test_taps_of_any_class_come_back_in_their_columns(fold, kind):
    design, cell = tapped("T", lambda row: range(50, 600, 100)), railed("T", 2, "GP", kind, ())
    kept, folded = fold(design, cell, keep_outline=True), fold(design, cell)
    assert folded.problem.netlist.cells == 4
    for tier in (TOP, BOTTOM):
        assert inner_taps(kept.stack.plans[tier], 3).tolist() == [MARGIN + k * SITE for k in range(50, 600, 100)]
        assert set(np.diff(inner_taps(folded.stack.plans[tier], 3))) == {100 * SITE}


def test_a_chequerboard_keeps_its_pitch_unless_the_users_platform_wants_a_closer_one(fold, tmp_path):
    design = tapped("DEMO_TAP", lambda row: range(40 + 40 * (row % 2), 600, 80))
    plan = fold(design).stack.plans[TOP]
    assert set(np.diff(inner_taps(plan, 1))) == set(np.diff(inner_taps(plan, 2))) == {80 * SITE}
    assert abs(inner_taps(plan, 1)[0] - inner_taps(plan, 2)[0]) == 40 * SITE
    (own := tmp_path / "p.toml").write_text('format_version = 2\nextends = "asap7"\n[taps]\ndistance = 1.08')
    assert set(np.diff(inner_taps(fold(design, platform=str(own)).stack.plans[TOP], 1))) == {40 * SITE}


def test_a_core_that_is_narrower_than_the_distance_still_has_taps():
    unit, tap = Site("s", 10, 100), Master("TAP", "CORE_WELLTAP", 10, 100, "", "s", ())
    taps = rows.make_taps(rows.full_rows((0, 0, 400, 500), unit, False), rows.TapCells(tap, None, 500), unit)
    assert all(np.isin(taps.spans[:, 2], [edge - 100, edge]).any() for edge in range(0, 600, 100))


def test_a_stray_fixed_cell_is_no_tap_and_other_endcaps_are_named(fold):
    design = tapped("CAP", lambda row: [0, 598])
    design.components += [f"decap DECAP {design.fixed(9, 1)}", f"edge EDGE {design.fixed(30, 0)}"]
    cells = (
        railed("CAP", 2, "GP", pins=()),
        railed("DECAP", 4, "GP", pins=()),
        railed("EDGE", 2, "GP", "ENDCAP PRE", ()),
    )
    folded = fold(design, *cells)
    assert folded.problem.netlist.cell_names[4:] == ["decap"]
    assert [each.name for each in folded.stack.plans[TOP].tap_cells.masters] == ["CAP"]
    assert "not made again: EDGE" in folded.said


@pytest.fixture(scope="module")
def everything(tmp_path_factory, openroad_ready):
    """One run with endcaps, taps of class CORE, tall cells, odd sites, edge rules and padding."""
    folder = tmp_path_factory.mktemp("intent")
    own = lef(
        folder / "own.lef",
        edge_table("wide wide 0.27", "wide DEFAULT EXCEPTABUTTED 0.162"),
        site("double", 0.054, 0.54) + site("array", 0.216, 0.27),
        railed("LEFT", 2, "GP", "ENDCAP PRE", ()) + railed("RIGHT", 3, "GP", "ENDCAP POST", ()),
        railed("T", 2, "GP", pins=()),
        railed("PGP", 5, "PGP", own_site="double") + railed("GPG", 5, "GPG", own_site="double"),
        railed("PGPG", 5, "PGPG"),
        edged("WIDE", "LEFT wide", "RIGHT wide"),
        master("ARRAY", 0.216, 0.27, site="array"),
        master("LOOSE", 0.216, 0.27).replace("SITE asap7sc7p5t ;\n", ""),
    )
    design = Def(14, 160).chain(["PGP", "GPG", "PGPG", "WIDE", "WIDE", "ARRAY", "LOOSE", "DEMO_INV", "DEMO_BUF"] * 5)
    for name, columns in (("LEFT", [0]), ("RIGHT", [157]), ("T", [30, 80, 130])):
        tapped(name, lambda row, columns=columns: columns, design)
    return placed(design.write(folder), folder / "out", settings_for(own, cell_padding=1))


def test_each_end_of_a_row_gets_its_own_endcap(everything):
    for die in everything.dies:
        single = [row for row in die.floorplan.rows if row.site == "asap7sc7p5t"]
        left, right, taps = (
            die.boxes()[die.having([m.name == n for m in die.masters])] for n in ("LEFT", "RIGHT", "T")
        )
        assert sorted(left[:, :2].tolist()) == sorted([row.x0, row.y] for row in single)
        assert sorted(right[:, [2, 1]].tolist()) == sorted([row.x1, row.y] for row in single)
        assert set(np.diff(np.unique(taps[:, 0]))) == {50 * SITE}


def test_taps_of_class_core_stay_out_of_the_hand_off(everything):
    names = {each.name for die in everything.dies for each in module_of(die, ()).instances}
    assert {name for name in names if not name.startswith("hbt_")} == {f"u{k}" for k in range(45)}


def test_without_endcaps_a_row_that_a_macro_cuts_ends_in_a_tap():
    unit, tap = Site("s", 10, 100), Master("TAP", "CORE_WELLTAP", 10, 100, "", "s", ())
    whole, cells = rows.full_rows((0, 0, 900, 100), unit, False), rows.TapCells(tap, None, 500)
    macro, made = np.array([[300, 0, 600, 100]]), rows.make_taps(whole, cells, unit)
    _, taps = rows.around_macros(whole, made, macro, 20, macro[:0], cells, unit)
    assert taps.spans[:, 0].tolist() == [280, 610] and not taps.is_endcap.any()


def test_tall_cells_stand_on_their_own_rails(everything):
    seen = 0
    for die in everything.dies:
        flipped = {row.y: row.flipped for row in die.floorplan.rows if row.site == "asap7sc7p5t"}
        for index, (_, y), orient in zip(die.instances.master, die.instances.xy, die.instances.orient, strict=True):
            if set(rails := die.masters[index].name) == {"P", "G"}:
                seen += 1
                assert rails[-1 if orient & MIRROR_Y else 0] == "GP"[flipped[y]]
    assert seen == 15


def test_the_check_finds_a_tall_cell_on_the_wrong_rails(everything):
    xy = everything.placement.xy.copy()
    xy[0, 1] += ROW if xy[0, 1] + 3 * ROW <= everything.problem.core[3] else -ROW
    moved = replace(everything.placement, xy=xy)
    assert "u0 has its power rail on its row's ground rail" in violations(everything.problem, moved)


def test_cells_keep_their_padding_and_their_edge_spacing(everything):
    for die in everything.dies:
        names, boxes = np.array([each.name for each in die.masters])[die.instances.master], die.boxes()
        cells = np.flatnonzero(names != "OR3D_HBT")
        for a in cells:
            beside = cells[(boxes[cells, 1] < boxes[a, 3]) & (boxes[cells, 3] > boxes[a, 1])]
            for b in beside[boxes[beside, 0] > boxes[a, 0]]:
                wide = (names[[a, b]] == "WIDE").sum()
                assert boxes[b, 0] - boxes[a, 2] >= (2, 3, 5)[wide] * SITE


def test_figures_and_the_check_use_the_true_cells(everything):
    problem, placement = without_padding(everything.problem, everything.placement)
    assert problem.netlist.size[0, :4, 0].tolist() == [5 * SITE] * 3 + [3 * SITE]
    assert np.array_equal(placement.pin_xy(problem.netlist), everything.placement.pin_xy(everything.problem.netlist))
    expected, die = reference.load(everything.folder / reference.FILE), everything.dies[placement.tier[7]]
    own = die.instances.names.index("u7")
    assert die.instances.xy[own].tolist() == placement.xy[7].tolist()
    # Beside its row's endcap a cell is legal, but for its padding.
    boxes = die.boxes()
    caps = boxes[die.having([each.name == "LEFT" for each in die.masters])]

    def has_room(k):
        x0, y0, x1, y1 = boxes[k]
        in_the_way = (boxes[:, 1] < y1) & (boxes[:, 3] > y0) & (boxes[:, 0] < caps[0, 2] + x1 - x0)
        return y1 - y0 == ROW and (in_the_way & (boxes[:, 2] > caps[0, 2]) & (boxes[:, 0] != x0)).sum() == 0

    own = next(k for k, name in enumerate(die.instances.names) if name[0] == "u" and has_room(k))
    before = die.instances.xy[own].copy()
    die.instances.xy[own, 0] = caps[0, 2]
    found = Comparison(expected, everything.dies).verdict().violations
    die.instances.xy[own] = before
    assert found and all(each.startswith("with its padding") for each in found)


def test_cells_with_no_site_or_a_wider_one_stand_on_the_rows_site(everything):
    sites = {each.name: each.site for die in everything.dies for each in die.masters}
    assert (sites["LOOSE"], sites["ARRAY"], sites["PGP"]) == ("asap7sc7p5t", "asap7sc7p5t", "double")
    assert "in their LEF: ARRAY, LOOSE" in everything.said


def test_an_edge_rule_pads_only_the_cells_that_it_is_about(fold):
    parts = edge_table("a b 0.2", "a unused 1", "c c EXACT 0.108"), edged("A", "LEFT a"), edged("B", "RIGHT b")
    netlist = fold(Def().chain(["A", "B", "C", "DEMO_INV"]), *parts, edged("C", "LEFT c")).problem.netlist
    assert (netlist.padding[TOP] // SITE).tolist() == [2, 2, 2, 0]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((edge_table("t t 0.1"), edged("G", "TOP t")), "top or bottom edge of G"),
        ((railed("G", 3, "PG"),), "G has its POWER rail below"),
    ],
)
def test_cells_that_no_row_can_hold_rightly_are_refused(fold, parts, message):
    with pytest.raises(InputError, match=message):
        fold(Def().chain(["G", "DEMO_INV"]), *parts)


def supplied(*nets):
    lines = [f"- {net} {' '.join(f'( u{k} VDD )' for k, own in enumerate(nets) if own == net)}" for net in {*nets}]
    lines = [*(f"{line} + USE POWER ;" for line in sorted(lines)), "- VSS ( * VSS ) + USE GROUND ;"]
    more = "\n".join([f"SPECIALNETS {len(lines)} ;", *lines, "END SPECIALNETS"])
    return Def(more=more).chain(["DEMO_INV"] * len(nets))


def test_two_supplies_get_a_die_each_and_so_do_their_taps(tmp_path, openroad_ready):
    design = tapped("DEMO_TAP", lambda row: [0, 58], supplied("HIGH", "LOW", "HIGH", "LOW", "HIGH"))
    result = placed(design.write(tmp_path), tmp_path / "out", settings_for())
    for die, side, supply in zip(result.dies, ("top", "bottom"), ("LOW", "HIGH"), strict=True):
        assert {die.nets.names[net] for net in die.pins.net if die.nets.uses[net] == "POWER"} == {supply}
        assert f"-power {supply} " in (result.folder / f"{side}.pdn.tcl").read_text()


def test_supplies_that_would_share_rails_are_refused(fold, tmp_path):
    with pytest.raises(InputError, match="3 different supplies"):
        fold(supplied("A", "B", "C"))
    (pins := tmp_path / "pins.txt").write_text("u0 0\nu1 0\n")
    with pytest.raises(InputError, match=r"pinned to the top die, whose rails are not on its supply"):
        fold(supplied("A", "B", "A"), pin_tiers=pins)
    pins.write_text("u0 0\n")
    assert fold(supplied("A", "B", "A"), pin_tiers=pins).problem.netlist.pinned_tier.tolist() == [TOP, BOTTOM, TOP]


def test_a_fence_and_a_fixed_macro_outside_the_die_are_warned_of(fold):
    fence = "REGIONS 1 ;\n- pen ( 1080 1080 ) ( 2160 2160 ) + TYPE FENCE ;\nEND REGIONS\n"
    design = Def(more=fence + "GROUPS 1 ;\n- herd u0 u1 + REGION pen ;\nEND GROUPS").chain(["DEMO_INV"] * 3)
    design.components.append("m RAM + FIXED ( 5000 1080 ) N")
    said = fold(design, master("RAM", 1, 1, "BLOCK"), keep_outline=True).said
    assert "pen (2 cells)" in said and "outside the die are placed anew: m" in said
