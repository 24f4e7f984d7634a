"""An object that lives in a child process, and the processes that hold the two dies."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import cache, partial
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar
from uuid import uuid4

from or3d.runtime import resources, worker
from or3d.runtime.child import Blame, Child, Handle

T = TypeVar("T")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
P = ParamSpec("P")


class Pending(Protocol[R_co]):
    def result(self) -> R_co: ...

    def done(self, wait: float = 0) -> bool: ...

    def log(self) -> str: ...


class Relay:
    """In place of a Child: each call runs when its result is asked for, in a process that then ends."""

    def __init__(self, doing: str) -> None:
        self.doing = doing

    def submit(
        self, function: Callable[..., R], *arguments: Any, doing: str | None = None, blame: Blame | None = None
    ) -> Pending[R]:
        return _Deferred(self.doing, lambda child: child.submit(function, *arguments, doing=doing, blame=blame))


class _Deferred(Generic[R]):
    def __init__(self, doing: str, start: Callable[[Child], Handle[R]]) -> None:
        self._log, self._doing, self._starts = "", doing, [start]
        self.result = cache(self._run)

    def done(self, wait: float = 0) -> bool:
        return not self._starts

    def log(self) -> str:
        return self._log

    def _run(self) -> R:
        resources.release()
        with Child(self._doing) as child:
            try:
                return self._starts.pop()(child).result()  # popped, for its arguments can be large
            finally:
                self._log = child.log()


Host = Child | Relay


class Remote(Generic[T]):
    """`make(*arguments)` runs in the host before the first call. A host keeps one object, and a Relay none.

    A call names a method, or any module-level function whose first argument is the object.
    """

    def __init__(self, host: Host, make: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> None:
        self.host, self._key, self._make = host, uuid4(), partial(make, *arguments, **keywords)
        self._how: dict[str, Any] = {}

    def saying(self, doing: str, blame: Blame | None = None) -> "Remote[T]":
        """The same object, for calls whose failures are told in other words than the host's."""
        other = copy(self)
        other._how = {"doing": doing, "blame": blame}
        return other

    def submit(self, method: Callable[Concatenate[T, P], R], *arguments: P.args, **keywords: P.kwargs) -> Pending[R]:
        return self.host.submit(worker.apply, self._key, self._make, method, arguments, keywords, **self._how)

    def call(self, method: Callable[Concatenate[T, P], R], *arguments: P.args, **keywords: P.kwargs) -> R:
        return self.submit(method, *arguments, **keywords).result()


@contextmanager
def die_hosts(doing: str, instances: int) -> Iterator[list[Host]]:
    """One for each die of a design of so many instances. They work at once, unless that takes too much memory."""
    with ExitStack() as stack:
        crowded = instances >= resources.CROWDED_INSTANCES
        yield [Relay(doing) if crowded else stack.enter_context(Child(doing)) for _ in range(2)]
