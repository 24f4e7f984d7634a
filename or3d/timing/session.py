"""The one OpenSTA of a finishing run. It reads Liberty once and the SDC once, and then times one circuit after another.

Each circuit is loaded into a fork of the process that holds the libraries. So nothing that an optimiser did to an
earlier circuit can reach it, and its figures do not depend on what came before.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from or3d.design.fold.layout import Layout, Master
from or3d.errors import InputError
from or3d.model.arrays import Bools
from or3d.runtime import worker
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.timing.sdc.binding import objects_of
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.projected import Projected

R = TypeVar("R")
P = ParamSpec("P")


class TimingSession(ExitStack):
    def __init__(self, library: Path, inputs: TimingInputs, foreign: Sequence[Master] = ()) -> None:
        """The arguments are those of `Projected`. The libraries are read while the caller goes on."""
        super().__init__()
        self.inputs, self._library, self._foreign, self._is_forked = inputs, library, foreign, False
        self._start()

    def bind(self, layout: Layout) -> TimingInputs:
        """Bind the constraints to this circuit's objects. Returns the inputs for every other timer of the run."""
        self._fork()
        reading = self._sta.saying(f"reading {self.inputs.sdc}")
        self.inputs = self.inputs._replace(bound=reading.call(Projected.bind_constraints, layout, self.inputs))
        self.unload()
        return self.inputs

    def binds_alike(self, layout: Layout) -> bool:
        """Whether the SDC, if it were run on this repaired circuit, would find the objects to which it is bound."""
        bound = self.inputs.bound
        assert bound
        if not (bound.patterns or objects_of(bound.commands)):
            return True
        self._fork()
        again = self._sta.call(Projected.objects_found, layout, self.inputs._replace(bound=None))
        return again == objects_of(bound.commands)

    def load(
        self,
        layout: Layout,
        on_top: Bools,
        dont_use: Sequence[str] = (),
        slows_setup: bool = True,
        inputs: TimingInputs | None = None,
    ) -> None:
        """In place of the circuit before. See `Projected.load`. Other `inputs` may differ only in `bound`."""
        self._fork()
        self._sta.call(Projected.load, layout, on_top, inputs or self.inputs, dont_use, slows_setup)

    def call(self, method: Callable[Concatenate[Projected, P], R], *arguments: P.args, **keywords: P.kwargs) -> R:
        """Run a method of `Projected`, or a function of one, on the circuit that is loaded."""
        return self._sta.call(method, *arguments, **keywords)

    def unload(self) -> None:
        """Free the circuit's memory."""
        if self._child.status is not None:  # OpenROAD has crashed, and the caller can go on without that step
            self.close()
            self._start()
        elif self._is_forked:
            self._child.call(worker.roll_back)
        self._is_forked = False

    def _start(self) -> None:
        self._child = self.enter_context(Child("repairing the design", InputError, slowness=SLOW))
        self._sta = Remote(self._child, Projected, self._library, self.inputs._replace(bound=None), self._foreign)
        self._reading = self._sta.saying("reading the Liberty files").submit(Projected.run, "list")

    def _fork(self) -> None:
        self.unload()
        self._reading.result()
        self._child.call(worker.checkpoint)
        self._is_forked = True
