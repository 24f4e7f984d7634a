"""The rules that the bond of a placed trial breaks. They are found from its files, whichever release wrote those."""

from pathlib import Path

from or3d.design.fold.layout import Library
from or3d.design.fold.metal.landing import bond_layers
from or3d.design.fold.metal.pads import broken_rules, is_meant
from or3d.design.opendb import files
from or3d.design.opendb.extract import extract_library
from or3d.errors import InputError
from or3d.formats.results import record
from or3d.model.netlist import TIER_NAMES
from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.signoff.verify import reference


def bond_faults(placed: Path, settings: Settings) -> list[str]:
    """In words. There are none if the platform says that such a bond is meant."""
    metrics = record.read_metrics(placed)
    if metrics["kind"] == record.CONTEST or settings.one_die:
        return []
    with job.engine_of(placed, metrics, Journal()), Child(f"reading {placed}", InputError) as child:
        libraries = [child.call(_library, placed / f"{side}.odb") for side in TIER_NAMES]
        platform = job.result_platform(placed, settings)
    bond, micron = reference.load(placed / reference.FILE).problem.bond, libraries[0].units_per_micron
    if is_meant(bond, platform.bond, micron):
        return []
    return broken_rules(bond, [bond_layers(each, platform, tier) for tier, each in enumerate(libraries)], micron)


def _library(die: Path) -> Library:
    return extract_library(files.open_database(die).getDb())
