"""Progress bars on a terminal. rich is loaded only once there is something to draw."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from agent.domain.text import describe_size, printable

if TYPE_CHECKING:
    from rich.progress import Progress

    from agent.update.activity import Activity


class Bars:
    """One bar, for the download or for the steps, from the live part of a status."""

    def __init__(self) -> None:
        self._progress: Progress | None = None

    def show(self, status: dict[str, Any]) -> None:
        download, step = status.get("download"), status.get("step")
        if download:
            self._draw(
                "downloading", download["done"], download["size"], describe_download(download)
            )
        elif step:
            self._draw(step["name"], step["number"] - 1, step["count"], describe_step(step))
        else:
            self.close()

    def close(self) -> None:
        if self._progress:
            self._progress.stop()
            self._progress = None

    def _draw(self, name: str, done: int, total: int, detail: str) -> None:
        if self._progress is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            self._progress = Progress(
                TextColumn("{task.description}", markup=False),
                BarColumn(24),
                TextColumn("{task.fields[detail]}", markup=False),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._progress.add_task("", detail="")
            self._progress.start()
        (task,) = self._progress.task_ids
        label = printable(name, 32)
        self._progress.update(task, description=label, completed=done, total=total, detail=detail)


def describe_download(download: dict[str, Any]) -> str:
    text = f"{describe_size(download['done'])} of {describe_size(download['size'])}"
    if download["seconds_left"] is not None:
        minutes, seconds = divmod(download["seconds_left"], 60)
        text += f", {describe_size(download['rate'])}/s, {minutes}:{seconds:02} left"
    return text


def describe_step(step: dict[str, Any]) -> str:
    return f"step {step['number']} of {step['count']}"


@contextmanager
def showing_progress(activity: "Activity", *, enabled: bool = True) -> Iterator[None]:
    bars = Bars()
    if enabled and sys.stderr.isatty():
        activity.watchers.append(lambda: bars.show(activity.snapshot()))
    try:
        yield
    finally:
        bars.close()
