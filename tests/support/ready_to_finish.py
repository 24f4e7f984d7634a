"""A placed result as `finish` has it after reading, for the tests of single steps."""

from contextlib import contextmanager
from dataclasses import replace

from or3d.finish.inputs.gather import gather
from or3d.finish.inputs.request import find_files
from or3d.finish.timer import ChipTimer
from or3d.formats.results import record
from or3d.model.stage.journal import Journal
from or3d.run import finishing, job
from or3d.timing.session import TimingSession


def read_placed(placed, request, journal=None):
    """The chip and the inputs."""
    metrics = record.read_whole(placed)
    settings = job.settings_of(placed, metrics, {})
    platform = job.result_platform(placed, settings)
    chip, dies, _ = finishing._read(placed, metrics, platform)
    files, libraries = find_files(placed, settings, platform, request), [each.library for each in chip.empty_dies.plans]
    bonding, journal = chip.folded.bonding, journal or Journal()
    return chip, gather(files, placed, dies, bonding, libraries, platform, request, settings, journal)


@contextmanager
def timer_of(chip, inputs):
    """With the constraints bound to this chip."""
    with TimingSession(inputs.common.database, inputs.timing) as session:
        yield ChipTimer(session, chip, replace(inputs, timing=session.bind(chip.layout)), Journal())
