"""The commands of OpenROAD's on which or3d depends. With OR3D_OPENROAD set, they are held against that binary."""

import re

from or3d.finish.inputs import survey
from or3d.runtime import engine, paths, tcl
from or3d.runtime.child import Child

#: `ord::` and `odb::` are documented. Here are a variable, starts of names, and two commands of which a build has one.
NOT_COMMANDS = {"sta::cmd_args", "sta::get_", "utl::metric_", "sta::corners", "sta::scenes"}


def test_every_private_command_is_listed():
    folders = paths.PACKAGE, paths.bundled("tcl"), paths.bundled("flow_scripts")
    sources = [path for folder in folders for ending in ("py", "tcl") for path in folder.rglob(f"*.{ending}")]
    pattern = r"\b(?:sta|rsz|gpl|utl|pdn|psm|grt|drt|dpl|est|ant|cts|rcx)::\w+"
    assert {name for path in sources for name in re.findall(pattern, path.read_text())} - NOT_COMMANDS == {*tcl.PRIVATE}


def missing(commands):
    return survey.missing_commands(engine.new_design(), commands)


def test_the_engine_has_them_all(openroad_ready):
    with Child("listing commands") as child:
        assert child.call(missing, [*tcl.PRIVATE, *survey.COMMANDS, "no_such_command"]) == ["no_such_command"]
