"""Folding with a pad array, a smaller top die or a pad ring. Lengths are nm."""

import re

import numpy as np
import pytest
import ring_chip
from demo_gds import kdb
from opendb_cases import Def, lef, master, placed, recording, settings_for

from or3d.design.fold.metal.array import array_centres, is_among
from or3d.design.fold.steps.choices import Choices
from or3d.design.fold.steps.folding import fold_design
from or3d.design.fold.technology import with_settings
from or3d.errors import InputError
from or3d.formats.platform import load_platform, platform_text
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.orientation import TRANSPOSE
from or3d.settings import Settings


def folder_of(openroad, path, settings):
    """fold(grow, **settings) -> the stack and what was said. The design is read only once."""
    layout, library, found = openroad.read_with_platform(path, settings)

    def fold(grow=1.0, **values):
        own, (journal, said) = Settings.from_values(settings.values() | values), recording()
        platform = with_settings(load_platform(own.platform) if own.platform else found, own)
        stack = fold_design(Choices(layout, library, [library, library], platform, own, journal), grow)
        return stack, "\n".join([*said, *stack.warnings])

    return fold


def platform(folder, text, base="asap7"):
    (path := folder / "own.toml").write_text(f'format_version = 7\nextends = "{base}"\n{text}\n')
    return str(path)


def block():
    """Its outline is 12.96 µm square, with three ports on each side."""
    design = Def(rows=40, sites=200).chain(["DEMO_NAND2"] * 150)
    for k, at in enumerate((3012, 6036, 9060)):
        for side, place in enumerate([(42, at), (at, 12), (12918, at), (at, 12948)]):
            design.port(f"p{k}{side}", f"in{k}{side}", place).connect(f"in{k}{side}", f"u{12 * (4 * k + side)} B")
    return design


@pytest.fixture(scope="module")
def fold(openroad, tmp_path_factory):
    return folder_of(openroad, block().write(tmp_path_factory.mktemp("block")), settings_for())


@pytest.fixture(scope="module")
def ring(openroad, demo, tmp_path_factory):
    """ring(**design) -> its fold"""
    folder = tmp_path_factory.mktemp("ring")
    settings = Settings(lef=[ring_chip.write_library(demo, folder)[0]], threads=1)

    def read(change=str, **design):
        path = ring_chip.write_design(folder, **design)
        path.write_text(change(path.read_text()))
        return folder_of(openroad, path, settings)

    return read


@pytest.fixture(scope="module")
def usual_ring(ring):
    return ring()


@pytest.mark.parametrize(
    ("size", "spacing", "more"),
    [
        (0.1, 0.1, ""),
        (0.333, 0.167, "origin = [0.01, -0.07]"),
        (1.5, 1.5, ""),
        (0.02, 0.02, "finest = [0.02, 0.02]"),
        (0.3, 0.3, '[top]\nmax_layer = "M6"\n[bottom]\nmax_layer = "M6"'),
    ],
    ids=["usual", "origin and odd size", "coarse", "finer than the tracks", "landings among the stripes"],
)
def test_every_site_is_on_the_array_and_on_both_dies_tracks(fold, tmp_path, size, spacing, more):
    stack, _ = fold(2, platform=platform(tmp_path, f"[bond]\narray = true\nsize = {size}\nspacing = {spacing}\n{more}"))
    problem, sites, pitch = stack.problem, stack.problem.hbt_sites, round(1000 * (size + spacing))
    array = array_centres(problem.bond, problem.outline)
    assert {*np.diff(np.unique(array[:, 0])), *np.diff(np.unique(array[:, 1]))} == {pitch}
    assert "origin" not in more or not ((array - (10, -70)) % pitch).any()
    column, row = np.nonzero(sites.free)
    signals, supplies = np.column_stack([sites.x[column], sites.y[row]]), [at for _, *at in stack.bonding.supply_sites]
    assert len(signals) and is_among(signals, array).all()
    assert supplies and is_among(np.array(supplies), array).all() and not is_among(np.array(supplies), signals).any()
    for plan, landing in zip(stack.plans, stack.bonding.landings, strict=True):
        assert landing.layers.pad.name == "M9"
        for layer in (landing.layers.landing, landing.layers.below):
            own = [each for each in plan.floorplan.tracks if (each.layer, each.axis) == (layer.name, layer.horizontal)]
            lines = np.unique(np.concatenate([each.start + each.step * np.arange(each.number) for each in own]))
            assert np.isin(signals[:, int(layer.horizontal)], lines).all()
            assert np.diff(lines).min() >= layer.width + layer.spacing


def test_hbts_that_cannot_be_neighbours_take_every_other_pad(openroad, demo, tmp_path):
    """The cuts under two pads in a line would be too near, but not those of two on a diagonal."""
    text, count = re.subn(r"(?s)(LAYER V8\n.*?SPACING) \S+", r"\1 0.2", demo.lef.read_text(), count=1)
    (own := tmp_path / "wide.lef").write_text(text)
    (tiers := tmp_path / "tiers").write_text("".join(f"u{k} {k // 3 % 2}\n" for k in range(150)))
    settings = Settings(lef=[own], threads=1, effort="fast", bond_array=True, pin_tiers=tiers)
    result = placed(block().write(tmp_path), tmp_path / "out", settings)
    hbts = result.placement.hbt_xy[result.placement.cut(result.problem.netlist)]
    apart = {tuple(each) for each in np.abs(hbts[:, None] - hbts).reshape(-1, 2).tolist()}
    assert count and len(hbts) >= 49 and "on every other pad" in result.said
    assert (200, 200) in apart and apart.isdisjoint({(0, 200), (200, 0)})


def test_an_array_takes_its_layer_from_the_stripes(fold, tmp_path):
    stripes = '["M5", 0.12, 0.072, 5.4, 0.3], '
    grid = f'[power]\nstripes = [{stripes}["M9", 0.2, 0.2, 5.4, 0.5]]'
    stack, said = fold(platform=platform(tmp_path, grid), bond_array=True)
    assert [[each.layer.name for each in plan.power.stripes] for plan in stack.plans] == [["M5"]] * 2
    assert "no stripes on M9" in said
    with pytest.raises(InputError, match="has power stripes only on M9"):
        fold(platform=platform(tmp_path, grid.replace(stripes, "")), bond_array=True)


def test_a_pitch_that_the_top_metal_cannot_have_is_refused(fold):
    with pytest.raises(InputError, match=r"cannot have a pitch of 0.12 µm .* rules of M9.* a spacing of 0.04 µm"):
        fold(bond_array=True, hbt_size=0.1, hbt_spacing=0.02)


def test_a_macro_with_metal_on_the_arrays_layer_is_refused(openroad, tmp_path):
    own = lef(tmp_path / "high.lef", master("HIGH", 1.5, 2.0, "BLOCK").replace("M4", "M9"))
    fold = folder_of(openroad, Def(rows=40, sites=200).chain(["DEMO_INV", "HIGH"]).write(tmp_path), settings_for(own))
    assert re.search(r"metal on M9 \(u1\), above the pads on M8.* `or3d finish` will refuse", fold()[1])
    with pytest.raises(InputError, match=r"metal on M9 \(u1\), which a pad array needs"):
        fold(bond_array=True)


@pytest.mark.parametrize(
    ("text", "size", "femtofarads"),
    [
        ("", None, 0.6),
        ("", 1.6, 1.2),
        ("size = 4.0", None, 3.0),
        ("size = 4.0", 2.0, 1.5),
        ("capacitance = 0.6", 1.6, 0.6),
        ("size = 4.0\ncapacitance = 0.1", 2.0, 0.1),
    ],
)
def test_a_pads_capacitance_follows_its_size_unless_the_user_gives_one(tmp_path, text, size, femtofarads):
    own = load_platform(platform(tmp_path, f"[bond]\n{text}", "nangate45"))
    (copy := tmp_path / "copy.toml").write_text(platform_text(own))
    for each in (own, load_platform(copy)):
        assert with_settings(each, Settings(hbt_size=size)).bond.capacitance == pytest.approx(femtofarads)


@pytest.mark.parametrize("area", [(2, 2, 7, 7), (0, 0, 7, 10), (0, 0, 9.2, 9.2)], ids=["inside", "a side", "a corner"])
def test_a_smaller_top_die_has_its_own_rows_and_covers_no_port(fold, area):
    stack, _ = fold(top_area=area, die_area=(0, 0, 10, 10))
    top, problem = kdb.Box(*(round(1000 * edge) for edge in area)), stack.problem
    assert kdb.Box(*stack.plans[TOP].floorplan.outline) == top and problem.outline == (0, 0, 10_000, 10_000)
    assert all(kdb.Box(x0, y, x1, y + 270).inside(top) for x0, x1, y, _ in problem.dies[TOP].rows.tolist())
    assert len(stack.circuit.layout.ports) == 12
    for port in stack.circuit.layout.ports:
        assert not kdb.Box(*port.box).touches(top) and {0, 10_000} & set(port.box)
    sites = problem.hbt_sites
    assert kdb.Box(*(int(lines[end]) for end in (0, -1) for lines in sites[:2])).inside(top)
    above, below = (
        set(plan.power.stripes[-1].pairs(core)) for plan, core in zip(stack.plans, problem.cores, strict=True)
    )
    assert above and above <= below


def test_the_bottom_die_makes_up_for_a_smaller_top_die(fold, tmp_path):
    cores = fold(platform=platform(tmp_path, "top_area = [1, 1, 5, 5]"))[0].problem.cores
    assert sum(kdb.Box(*core).area() for core in cores) == pytest.approx(10_800**2, rel=0.06)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"top_area": (2, 2, 20, 7)}, r"the top die \(2 2 20 7\) reaches outside the bottom die \(0 0 "),
        ({"top_area": (2, 2, 7, 2.1)}, "no room for a row"),
        ({"top_area": (7, 2, 2, 7)}, "--top-area has no area"),
        ({"top_area": (0, 0, 9.99, 10), "die_area": (0, 0, 10, 10)}, "no room for the ports"),
        ({"top_area": (0, 2, 7, 7), "keep_outline": True}, "ports that keep their place lie under.*: p00, p10"),
        ({"top_area": (2, 2, 7, 7), "utilization": "auto"}, "cannot keep a --top-area"),
    ],
)
def test_a_top_die_that_cannot_be_is_refused(fold, values, message):
    with pytest.raises(InputError, match=message):
        fold(**values)


def ring_boxes(stack):
    """By name. The fillers are numbered."""
    layout = stack.circuit.layout
    boxes = {name: kdb.Box(*box) for name, box in zip(layout.instances.names, layout.boxes().tolist(), strict=True)}
    for number, (filler, x, y, orient) in enumerate(stack.plans[BOTTOM].ring_fillers):
        width, height = (filler.width, filler.height)[:: -1 if orient & TRANSPOSE else 1]
        boxes[f"fill{number}"] = kdb.Box(x, y, x + width, y + height)
    return boxes


@pytest.mark.parametrize(
    "values", [{}, {"grow": 0.01}, {"grow": 3}, {"die_area": (1, 2, 14.005, 15.5)}, {"one_die": True}], ids=str
)
def test_a_folded_ring_is_closed_and_keeps_its_order(usual_ring, values):
    stack, _ = usual_ring(**values)
    boxes, outline = ring_boxes(stack), kdb.Box(*stack.problem.outline)
    parts = [box for name, box in boxes.items() if name.startswith(("pad_", "fill", "corner"))]
    whole = kdb.Region(parts).merged()
    outer = whole.bbox()
    assert sum(box.area() for box in parts) == whole.area()
    assert (whole ^ (kdb.Region(outer) - kdb.Region(outer.enlarged(-ring_chip.DEPTH)))).is_empty()
    assert outer.p1 - outline.p1 == kdb.Vector(ring_chip.RIM, ring_chip.RIM)
    assert 0 <= outline.right - outer.right - ring_chip.RIM < 10 and 0 <= outline.top - outer.top - ring_chip.RIM < 10
    assert kdb.Box(*stack.problem.core).inside(outer.enlarged(-ring_chip.DEPTH - ring_chip.GAP // 2))
    ports = {port.name: kdb.Box(*port.box) for port in stack.circuit.layout.ports}
    for side, pads in enumerate(ring_chip.PADS):
        places = [(boxes[f"pad_{name}"].left, boxes[f"pad_{name}"].bottom) for name, _ in pads]
        assert places == sorted(places) and len({place[1 - side % 2] for place in places}) == 1
        for name, _ in pads:
            bond, pad = boxes[f"bond_{name}"], boxes[f"pad_{name}"]
            assert bond.touches(pad) and 0 in ((bond.center() - pad.center()).x, (bond.center() - pad.center()).y)
            assert ports.get(name, bond) == bond
    assert (stack.problem.bond.area is None) == ("one_die" in values)


def test_a_ring_shrinks_with_the_core_until_its_pads_abut(ring, usual_ring):
    def between_corners(stack):
        boxes = ring_boxes(stack)
        return boxes["corner1"].left - boxes["corner0"].right

    stack = usual_ring()[0]
    core = kdb.Box(*stack.problem.core)
    assert core.area() == pytest.approx(6480**2 / 2, rel=0.02)
    assert 0 <= between_corners(stack) - core.width() - 2 * ring_chip.GAP < 10
    crowded = [[*ring_chip.PADS[0], *((f"more{k}", "PAD_VSS") for k in range(7))], *ring_chip.PADS[1:]]
    fold = ring(pads=crowded)
    assert between_corners(fold()[0]) == 10 * ring_chip.WIDTH
    with pytest.raises(InputError, match=r"too small for the pad ring, which needs 13.86 by"):
        fold(die_area=(0, 0, 13.8, 14))


def test_the_ios_supplies_are_not_taken_for_the_cores(usual_ring):
    layout = usual_ring()[0].circuit.layout
    terms = [term.name for each in layout.masters for term in each.terms]
    pairs = {
        (terms[term], layout.nets.names[net]) for term, net in zip(layout.pin_terms(), layout.pins.net, strict=True)
    }
    supplies = {(pin, net) for pin, net in pairs if pin.lower() in ring_chip.RAILS}
    assert supplies == {(pin, pin.upper()) for pin in (*ring_chip.RAILS, "VDD", "VSS")}


def test_a_ring_with_no_fillers_keeps_its_pads_apart(ring):
    stack, _ = ring(is_filled=False)(0.01)
    pads = kdb.Region([box for name, box in ring_boxes(stack).items() if name.startswith(("pad_", "corner"))])
    assert not stack.plans[BOTTOM].ring_fillers and pads.merged().count() == 13


def test_a_ring_that_cannot_work_is_named(ring, usual_ring, tmp_path):
    with pytest.raises(InputError, match=r"IO pads lie under the top die \(4 2 8 9\).*: pad_clk"):
        usual_ring(top_area=(4, 2, 8, 9))
    assert "the top die covers the IO pads (" in usual_ring(keep_outline=True)[1]
    (tiers := tmp_path / "tiers").write_text("pad_a top\n")
    with pytest.raises(InputError, match="cannot be on the top die: pad_a"):
        usual_ring(pin_tiers=tiers)
    assert "no supply pad for IOVSS" in ring(pads=[*ring_chip.PADS[:3], [("z", "PAD_OUT")]])()[1]
    with pytest.raises(InputError, match="IO pads lie under the top die"):
        usual_ring(die_area=(0, 0, 14, 14), top_area=(0, 0, 14, 14))
    with pytest.raises(InputError, match=r"bond pads touch no pin of an IO pad \(bond_power\)"):
        ring(lambda text: re.sub(r"(bond_power BOND_PAD . FIXED . \d+) 210", r"\1 160", text))()
    with pytest.raises(InputError, match="auto cannot size a pad ring"):
        usual_ring(utilization="auto")
    with pytest.raises(InputError, match="no supply pad for the top die's own voltage"):
        usual_ring(platform=platform(tmp_path, "[bond]\nlevel_shift = 10"))
    with pytest.raises(InputError, match="pad pad_b is not placed"):
        ring(lambda text: re.sub(r"(pad_b PAD_IN) \+.*;", r"\1 ;", text))()
    with pytest.raises(InputError, match=r"lie in the core cannot be folded \(pad_b\)"):
        ring(
            lambda text: re.sub(r"(pad_b PAD_IN) \+.*;", r"\1 + FIXED ( 6000 6000 ) N ;", text).replace(
                "( bond_b pad )", ""
            )
        )()
