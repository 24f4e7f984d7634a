"""What `finish` makes of a platform: a bond below the rules, and keys that only placing obeys."""

from dataclasses import replace

import pytest
from opendb_cases import recording
from ready_to_finish import read_placed
from stacks import make_result

from or3d.errors import InputError
from or3d.finish.inputs.placed import bond_faults
from or3d.finish.inputs.placed_platform import check_platform
from or3d.finish.inputs.request import Request
from or3d.finish.power.dies import check_grids
from or3d.formats.platform import PLACED_FILE, load_platform
from or3d.formats.results import record
from or3d.model.stage.journal import Journal
from or3d.run import job


def platform_with(folder, text):
    (folder / "mine.toml").write_text(f'format_version = 6\nextends = "asap7"\n{text}')
    return load_platform(folder / "mine.toml")


@pytest.fixture(scope="module")
def placed(demo, tmp_path_factory):
    """With pads of 0.02 µm on M8, whose wires have 0.04. The file that placed it has been edited since."""
    folder = tmp_path_factory.mktemp("platform")
    platform_with(folder, "macro_halo = 2")
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": demo.folder / "pwm.sdc", "no_timing_driven": True}
    values |= {"platform": str(folder / "mine.toml"), "hbt_size": 0.02, "utilization": 0.3}
    make_result(demo.netlist, folder / "placed", **values)
    platform_with(folder, "")
    return folder / "placed"


@pytest.fixture(scope="module")
def ready(placed, demo):
    return read_placed(placed, Request(demo.folder / "demo.rules"))


def said_of(placed, platform):
    journal, said = recording()
    check_platform(placed, job.settings_of(placed, record.read_whole(placed), {}), platform, journal)
    return said


def test_a_pad_below_its_layers_rules_is_a_fault(ready):
    (fault,) = ready[1].faults
    assert "rules of M8" in fault and "bond.finest = [0.02, 0.1]" in fault


@pytest.mark.parametrize(
    ("size", "spacing", "finest", "faults", "warnings"),
    [
        (100, 100, None, 0, 0),
        (100, 20, None, 1, 0),
        (20, 20, (0.02, 0.02), 0, 1),
        (30, 100, (0.02, 0.02), 0, 1),
        (18, 20, (0.02, 0.02), 1, 0),
        (20, 18, (0.02, 0.02), 1, 0),
    ],
)
def test_a_platform_vouches_only_for_what_is_no_finer_than_it_says(ready, size, spacing, finest, faults, warnings):
    (chip, inputs), (journal, said) = ready, recording()
    bonding = chip.folded.bonding
    bonding = bonding._replace(bond=replace(bonding.bond, size=(size, size), spacing=spacing))
    platform = replace(inputs.platform, bond=replace(inputs.platform.bond, finest=finest))
    assert (len(bond_faults(bonding, inputs.common.library, platform, journal)), len(said)) == (faults, warnings)


@pytest.mark.parametrize("key", ["size = 2.0", "spacing = 0.3", 'layer = "M5"'])
def test_another_bond_than_the_placed_one_is_refused(placed, tmp_path, key):
    with pytest.raises(InputError, match=rf"another bond \(bond\.{key.split()[0]} ="):
        said_of(placed, platform_with(tmp_path, f"[bond]\n{key}"))


@pytest.mark.parametrize("text", ["", "[bond]\nsize = 0.02\nresistance = 1", "[supply]\nmax_drop = 0.1"])
def test_the_size_that_a_flag_set_and_the_keys_that_finishing_obeys_pass_in_silence(placed, tmp_path, text):
    assert said_of(placed, platform_with(tmp_path, f"macro_halo = 2\n{text}")) == []


def test_keys_that_only_placing_obeys_get_a_warning_even_if_the_file_was_edited(placed):
    text = '[routing]\nmin_layer = "M3"\n[power]\nstripes = [["M5", 0.12, 0.072, 2.7, 0.3]]'
    keys, stripes = said_of(placed, platform_with(placed.parent, text))
    platform_with(placed.parent, "")
    assert "differs in macro_halo, routing.min_layer from" in keys and "other power stripes" in stripes


def test_an_older_result_is_held_against_the_file_that_it_names(placed, tmp_path):
    settings, (journal, said) = job.settings_of(placed, record.read_whole(placed), {}), recording()
    assert (placed / PLACED_FILE).is_file()
    check_platform(tmp_path, settings, platform_with(tmp_path, "density = 0.5"), journal)
    check_platform(tmp_path, replace(settings, platform=str(tmp_path / "gone.toml")), load_platform("asap7"), journal)
    assert ["differs in density from" in warning for warning in said] == [True]


def test_a_second_supply_is_refused_unless_placing_kept_room_for_it(placed, tmp_path):
    settings = job.settings_of(placed, record.read_whole(placed), {})
    with pytest.raises(InputError, match=r"other technologies or supplies .* bond\.level_shift"):
        check_platform(placed, settings, platform_with(tmp_path, "[bond]\nlevel_shift = 5"), Journal())


def test_stripes_that_would_short_across_the_bond_are_refused_before_the_repairs(ready):
    chip, inputs = ready
    low, high = inputs.common.grid.stripes
    on_face = high._replace(layer=inputs.common.library.layers["M8"])
    shifted = on_face._replace(offset=high.offset + high.width + high.spacing)
    grids = (inputs.common.grid._replace(stripes=(low, own)) for own in (on_face, shifted))
    dies = tuple(replace(inputs.common, grid=grid) for grid in grids)
    with pytest.raises(InputError, match="short the supplies across the bond: on M8"):
        check_grids(chip, replace(inputs, dies=dies), Journal())


@pytest.mark.parametrize("has_taps", [False, True])
def test_rows_that_lack_the_platforms_taps_get_a_warning(placed, demo, tmp_path, has_taps):
    if has_taps:
        platform_with(tmp_path, '[top]\ntap = "DEMO_TAP"\n[bottom]\ntap = "DEMO_TAP"')
        values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": demo.folder / "pwm.sdc", "no_timing_driven": True}
        make_result(demo.netlist, placed := tmp_path / "placed", platform=str(tmp_path / "mine.toml"), **values)
    read_placed(placed, Request(demo.folder / "demo.rules"), journal := Journal())
    assert any("no well taps" in each and "every 25 µm" in each for each in journal.warnings) != has_taps
