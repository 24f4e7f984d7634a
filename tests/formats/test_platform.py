"""Platform files, and finding a platform's library."""

import gzip
from dataclasses import replace

import pytest

from or3d.errors import InputError
from or3d.formats.platform import bundled_platforms, load_platform
from or3d.settings import Settings

HEAD = 'format_version = 1\nextends = "asap7"\n'
TEXT = HEAD + 'density = 0.6\n\n[bond]\nsize = 0.5\n[top]\nlef = ["cells.lef"]\n[top.masters]\nInv = "INV_x1"\n'


def test_asap7_has_the_papers_bond():
    bond = load_platform("asap7").bond
    assert (bond.size, bond.spacing, bond.layer) == (0.1, 0.1, "M7")


def test_a_file_changes_only_what_it_names_and_its_paths_start_from_itself(tmp_path):
    (tmp_path / "mine.toml").write_text(TEXT)
    platform, base = load_platform(tmp_path / "mine.toml"), load_platform("asap7")
    bond = replace(base.bond, size=0.5, capacitance=0.5)  # the capacitance follows the size
    assert (platform.density, platform.bond, platform.routing) == (0.6, bond, base.routing)
    assert platform.top.lef == (tmp_path / "cells.lef",) and not platform.bottom.is_own


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.replace(" = ", "\t=\t").encode()),
        TEXT.replace("bond", "BOND")
        .replace("size", "Size")
        .replace("format", "FORMAT")
        .replace("asap", "ASAP")
        .encode(),
    ],
    ids=["windows", "utf-16", "gzip", "capitals"],
)
def test_a_file_as_people_save_it(tmp_path, content):
    (path := tmp_path / "my plätform.toml").write_text(TEXT)
    clean = load_platform(path)
    path.write_bytes(content)
    assert load_platform(path) == clean


def test_masters_and_pins_are_mapped_by_the_most_specific_rule(tmp_path):
    rules = '[top]\nrename = ["_R$", "_L"]\nmasters = {A_R = "B"}\npins = {Y = "Z", "A_R/Y" = "ZN"}'
    (tmp_path / "p.toml").write_text(HEAD + rules)
    top = load_platform(tmp_path / "p.toml").top
    assert [top.master(name) for name in ("A_R", "C_R", "RAM")] == ["B", "C_L", "RAM"]
    assert [top.pin("A_R", "Y"), top.pin("C_R", "Y"), top.pin("C_R", "A")] == ["ZN", "Z", "A"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "starts with `format_version = 7`"),
        ("format_version = 8", "upgrade or3d"),
        ("format_version = 1", "bond is missing"),
        (HEAD + "[bond", "not valid TOML"),
        (HEAD + "[bond]\npitch = 1", "bond.pitch is unknown; the keys there are size, spacing"),
        (HEAD + "[bond]\nsize = nan", "bond.size must be a number, above 0"),
        (HEAD + "density = true", "density must be a number"),
        (HEAD + '[heat]\nsink = "left"', 'heat.sink must be "top" or "bottom"'),
        (HEAD + "[heat]\nambient = -300", "heat.ambient must be a number, above -273.15"),
        (HEAD + "[heat]\nmetal = [4, 0]", "heat.metal must be a number, 0.001 or more"),
        (HEAD + "bond = 1", "bond must be a table"),
        (HEAD + '[routing]\nio_layers = ["M4"]', "io_layers must be a list of 2"),
        (HEAD + '[top]\nrename = ["(", ""]', "top.rename is not a regular expression"),
        ('format_version = 1\nextends = "p.toml"', "circle"),
        ('format_version = 1\nextends = "asap8"', "no platform asap8.*asap7"),
    ],
)
def test_a_bad_file_is_refused_with_its_key(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_platform(tmp_path / "p.toml")


def test_the_library_is_the_users_or_else_that_of_their_orfs_checkout(tmp_path, monkeypatch):
    platform = load_platform("asap7")
    (tech := tmp_path / "tech.lef").write_text("LAYER M1\n TYPE ROUTING ;")
    (ram := tmp_path / "ram.lef").write_text("MACRO RAM")
    monkeypatch.delenv("FLOW_HOME", raising=False)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"--lef, or set FLOW_HOME"):
        platform.lefs([ram])
    theirs = [tmp_path / "orfs/flow/platforms/asap7" / name for name in platform.library.lef]
    theirs[0].parent.mkdir(parents=True)
    for path in theirs:
        path.touch()
    monkeypatch.setenv("FLOW_HOME", str(tmp_path / "orfs"))
    assert platform.lefs([ram]) == [*theirs, ram]
    assert platform.lefs([ram, tech]) == [tech, ram]
    assert platform.libs([]) == []


def test_a_platform_is_named_after_its_own_file(tmp_path):
    (tmp_path / "mine.toml").write_text(TEXT)
    assert load_platform(tmp_path / "mine.toml").name == "mine"


@pytest.mark.parametrize("name", ["mine", "mine/platform.toml", "~/mine", "~/mine/platform.toml"])
def test_the_settings_know_the_file_behind_every_spelling(tmp_path, monkeypatch, name):
    for folder in ("mine", "asap7"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "platform.toml").write_text(TEXT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert Settings(platform=name).absolute().files() == [tmp_path / "mine/platform.toml"]
    assert load_platform(name).density == 0.6
    assert Settings(platform="asap7").files() == []  # the bundled name wins


def test_a_users_platform_is_not_hidden_by_a_bundled_one_of_its_name(tmp_path, monkeypatch):
    bundled = bundled_platforms()
    (tmp_path / "nangate45").mkdir()
    (tmp_path / "nangate45/platform.toml").write_text(TEXT)
    (tmp_path / "fine.toml").write_text('format_version = 1\nextends = "nangate45"\n')
    monkeypatch.chdir(tmp_path)
    assert load_platform("nangate45").bond.size == load_platform("fine.toml").bond.size == 0.5
    assert Settings(platform="nangate45").absolute().files() == [tmp_path / "nangate45/platform.toml"]
    assert bundled_platforms() == bundled


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_a_file_of_any_format_has_its_adjustment_on_every_layer(tmp_path, version):
    (path := tmp_path / "p.toml").write_text(f'format_version = {version}\nextends = "nangate45"\n')
    assert load_platform(path).routing.layer_adjustment == {"metal2": 0.5, "metal3": 0.5}
    path.write_text(path.read_text() + "[routing]\nadjustment = 0.1\n")
    routing = load_platform(path).routing
    assert (routing.adjustment, routing.layer_adjustment) == (0.1, {})


def test_gds_files_are_found_by_their_patterns(tmp_path, monkeypatch):
    monkeypatch.delenv("FLOW_HOME", raising=False)
    monkeypatch.chdir(tmp_path)
    platform, folder = load_platform("nangate45"), tmp_path / "[orfs]" / "platforms" / "nangate45"
    assert (platform.gds(), platform.layer_map()) == ([], None)
    (folder / "gds").mkdir(parents=True)
    for name in ("gds/b.gds", "gds/a.gds", "gds/notes.txt", "FreePDK45.lyt"):
        (folder / name).touch()
    monkeypatch.setenv("FLOW_HOME", str(tmp_path / "[orfs]"))
    assert platform.gds() == [folder / "gds/a.gds", folder / "gds/b.gds"]
    assert platform.layer_map() == folder / "FreePDK45.lyt"
