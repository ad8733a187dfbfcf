import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from agent.host.loop import run_loop


def test_a_thread_gives_its_result_or_its_error(tmp_path):
    async def work():
        with pytest.raises(FileNotFoundError):
            await asyncio.to_thread((tmp_path / "absent").read_text)
        return await asyncio.to_thread(threading.get_ident)

    assert run_loop(work()) != threading.get_ident()


def test_canceled_work_does_not_begin_and_a_late_result_is_dropped():
    begun, freed, complaints = [], threading.Event(), []

    async def work():
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(lambda _, context: complaints.append(context))
        entered = asyncio.Event()
        with ThreadPoolExecutor(1) as thread:
            running = loop.run_in_executor(
                thread, lambda: (loop.call_soon_threadsafe(entered.set), freed.wait(60))
            )
            queued = loop.run_in_executor(thread, begun.append, "canceled")
            await entered.wait()
            running.cancel()
            queued.cancel()
            freed.set()
            await loop.run_in_executor(thread, begun.append, "next")

    run_loop(work())

    assert (begun, complaints) == (["next"], [])


def test_the_run_ends_only_after_its_threads(tmp_path):
    entered = threading.Event()

    def write():
        entered.set()
        time.sleep(0.1)
        (tmp_path / "written").touch()

    async def work():
        asyncio.get_running_loop().run_in_executor(None, write)
        await asyncio.to_thread(entered.wait, 60)

    run_loop(work())

    assert (tmp_path / "written").exists()
