"""Which OpenROAD is chosen. The launcher is the one `openroad` that every machine has; see also test_native.py."""

import shutil

import pytest

from or3d.errors import InputError
from or3d.runtime import binaries, choice, engine
from or3d.runtime.engine import Engine

NEWER = (0, 9999)


@pytest.fixture(autouse=True)
def nothing_named(monkeypatch):
    for name in (engine.NATIVE_VARIABLE, "OPENROAD_EXE"):
        monkeypatch.delenv(name, raising=False)


def test_the_wheel_has_the_schema_that_is_written_down(launcher):
    assert binaries.examine(str(launcher)).schema == engine.WHEEL_SCHEMA


def test_the_wheel_serves_what_it_reads_and_is_left_to_refuse_what_nothing_reads(launcher):
    for schema in (choice.ANY_SCHEMA, engine.WHEEL_SCHEMA, NEWER):
        assert choice.choose(schema, str(launcher)) == Engine()


def test_a_named_binary_serves_unless_a_choice_is_in_force(monkeypatch, launcher):
    monkeypatch.setenv(engine.NATIVE_VARIABLE, str(launcher))
    assert choice.choose().native.path == str(launcher)
    assert str(launcher) in choice.describe(choice.choose())
    with engine.using(Engine()):
        assert (choice.choose(), engine.native_executable()) == (Engine(), None)


def test_without_the_wheel_the_writer_serves(monkeypatch, launcher):
    monkeypatch.setattr(engine, "wheel_folder", lambda: None)
    assert choice.choose(engine.WHEEL_SCHEMA, str(launcher)).native.path == str(launcher)


@pytest.mark.parametrize(("name", "message"), [("/absent/openroad", "cannot start"), ("false", "does not run as")])
def test_a_name_that_is_no_openroad_is_refused_only_if_the_user_gave_it(monkeypatch, launcher, name, message):
    assert choice.choose(NEWER, name) == Engine()
    monkeypatch.setenv(engine.NATIVE_VARIABLE, name)
    with pytest.raises(InputError, match=message):
        choice.choose()


def test_a_record_names_a_program_only_while_it_is_that_very_file(launcher, tmp_path):
    binary = binaries.examine(str(launcher))
    for chosen in (Engine(native=binary), Engine(converter=binary)):
        assert choice.recorded_binary(choice.record(chosen)) == str(launcher)
    copied = choice.record(Engine(native=binary)) | {"executable": str(shutil.copy2(launcher, tmp_path))}
    for record in (copied, choice.record(Engine()), {"executable": "/absent"}, {"converter": 1}, None):
        assert choice.recorded_binary(record) is None
