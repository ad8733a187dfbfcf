"""The event loop of the commands that install, with a short way to a thread and back.

An update goes that way a dozen times for each module. asyncio chains two futures for it, which
takes longer than most of the work.
"""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


def run_loop(work: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`."""
    with asyncio.Runner(loop_factory=_Loop) as runner:
        return runner.run(work)


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        super().__init__()
        self._threads = ThreadPoolExecutor(thread_name_prefix="asyncio")
        self.set_default_executor(self._threads)

    def run_in_executor(
        self, executor: Executor | None, func: Callable[[*Ts], T], *args: *Ts
    ) -> asyncio.Future[T]:
        future: asyncio.Future[T] = self.create_future()

        def settle(setter: Callable[[Any], None], outcome: object) -> None:
            if not future.cancelled():
                setter(outcome)

        def work() -> None:
            if not future.cancelled():
                try:
                    result = func(*args)
                except BaseException as error:
                    self.call_soon_threadsafe(settle, future.set_exception, error)
                else:
                    self.call_soon_threadsafe(settle, future.set_result, result)

        (executor or self._threads).submit(work)
        return future
