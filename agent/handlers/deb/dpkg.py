"""Questions to dpkg, and the command lines that change things. Nothing here changes a package."""

import asyncio
import os
import re
import subprocess
import tarfile
from dataclasses import dataclass
from pathlib import Path

from agent.domain.errors import StepError
from agent.host.process import Completed, run

PROGRAMS = ("dpkg", "dpkg-deb", "dpkg-query")
_QUERY_TIMEOUT = 600
_FIELDS = "${Package}\t${Architecture}\t${Version}"
_RELATION = re.compile(r"([a-z0-9][^\s(:,]*)[^(,]*(?:\(\s*([<>=]+)\s*([^\s)]+)\s*\))?")


@dataclass(frozen=True)
class Package:
    name: str
    architecture: str
    version: str

    @property
    def id(self) -> str:
        """Names it even where several architectures of it are installed."""
        return self.name if self.architecture == "all" else f"{self.name}:{self.architecture}"


@dataclass(frozen=True)
class Record:
    """What dpkg's database says about a package."""

    package: Package
    status: str

    @property
    def present(self) -> bool:
        return self.status not in ("not-installed", "config-files")

    @property
    def working(self) -> bool:
        return self.status in ("installed", "triggers-pending", "triggers-awaited")


class Dpkg:
    def __init__(self, root: Path | None = None) -> None:
        self.root = root or Path("/")
        self.database = self.root / "var/lib/dpkg"
        self._where = [f"--root={root}"] if root else []

    @property
    def environment(self) -> dict[str, str]:
        return {
            "DEBIAN_FRONTEND": "noninteractive",
            "UCF_FORCE_CONFFOLD": "1",
            "NEEDRESTART_MODE": "l",
            "LC_ALL": "C",
            # dpkg insists on ldconfig, which a timer's or a user's PATH may leave out.
            "PATH": os.environ.get("PATH", os.defpath) + ":/usr/local/sbin:/usr/sbin:/sbin",
        }

    def command(self, *arguments: str | Path) -> list[str]:
        """A dpkg that asks nothing, and keeps edited configuration files. Blocks."""
        argv = ["dpkg", *self._where, "--force-confdef", "--force-confold"]
        if self._where:
            argv.append(f"--log={self.root}/var/log/dpkg.log")
            if os.geteuid() != 0:
                argv.append("--force-not-root")
            if os.geteuid() != 0 or not os.path.lexists(self.root / "bin/sh"):
                argv.append("--force-script-chrootless")
        return [*argv, *map(str, arguments)]

    def on_disk(self, path: str) -> Path:
        return self.root / path.lstrip("/")

    def is_locked(self) -> bool:
        """Looks without taking the lock. Blocks."""
        for name in ("lock-frontend", "lock"):
            try:
                descriptor = os.open(self.database / name, os.O_RDONLY)
            except FileNotFoundError:
                continue
            try:
                os.lockf(descriptor, os.F_TEST, 0)
            except (BlockingIOError, PermissionError):
                return True
            finally:
                os.close(descriptor)
        return False

    async def query(self, *arguments: str) -> str:
        return _text(await self._ask("dpkg-query", *self._where, *arguments))

    async def records(self, *names: str) -> list[Record]:
        """Of the named packages that dpkg knows, or of all."""
        form = f"--showformat={_FIELDS}\t${{db:Status-Status}}\n"
        completed = await self._ask("dpkg-query", *self._where, form, "--show", "--", *names)
        if completed.code != 1:  # 1: a name is unknown
            completed.check()
        rows = (line.split("\t") for line in os.fsdecode(completed.stdout).splitlines())
        return [Record(Package(*fields), status) for *fields, status in rows]

    async def record(self, name: str, architecture: str = "") -> Record | None:
        """If several architectures have the name, the one given is preferred."""
        return max(
            (record for record in await self.records(name) if record.status != "not-installed"),
            key=lambda record: (record.present, record.package.architecture == architecture),
            default=None,
        )

    def left_its_journal(self) -> bool:
        """A dpkg was cut off before it had cleared up, even if its work is done. Blocks."""
        return any(self.database.glob("updates/*")) and not self.is_locked()

    async def is_interrupted(self) -> bool:
        journal = await asyncio.to_thread(self.left_its_journal)
        settled = ("installed", "not-installed", "config-files")
        return journal or any(r.status not in settled for r in await self.records())

    async def is_owned(self, path: str) -> bool:
        pattern = re.sub(r"[*?\[\\]", r"\\\g<0>", path)
        return (await self._ask("dpkg-query", *self._where, "--search", pattern)).code != 1

    async def damaged_files(self, package: Package) -> list[str]:
        """Files that differ from dpkg's checksums, apart from configuration files."""
        completed = await self._ask("dpkg", *self._where, "--verify", package.id)
        if completed.code != 1:
            completed.check()
        damaged = []
        for line in os.fsdecode(completed.stdout).splitlines():
            checks, kind, path = line[:9], line[10:11], line[12:]
            # Small images tell dpkg to leave out manuals and translations.
            missing = checks.startswith("missing") and not path.startswith("/usr/share/")
            if kind != "c" and (missing or "5" in checks):
                damaged.append(path)
        return damaged

    async def identify(self, deb: Path) -> Package:
        completed = await self._inspect(deb, f"--showformat={_FIELDS}", "--show", str(deb))
        fields = os.fsdecode(completed.stdout).split("\t")
        if completed.code != 0 or len(fields) != 3 or not all(fields):
            raise StepError(f"{deb.name} is not a Debian package that this dpkg can read")
        return Package(*fields)

    async def conffiles_in(self, deb: Path) -> list[str]:
        listing = (await self._inspect(deb, "--info", str(deb), "conffiles")).stdout
        return [line for line in os.fsdecode(listing).splitlines() if line.startswith("/")]

    async def replaced_by(self, deb: Path) -> list[Record]:
        """The installed packages that it may take files from, or push out altogether."""
        field = _text(await self._inspect(deb, "--field", str(deb), "Replaces"))
        return [
            record
            for name, relation, version in _RELATION.findall(field)
            for record in await self.records(name)
            if record.present and await self._holds(record, relation, version)
        ]

    async def _holds(self, record: Record, relation: str, version: str) -> bool:
        comparison = "--compare-versions", record.package.version, relation, version
        return not relation or (await self._ask("dpkg", *comparison)).code == 0

    async def _ask(self, *argv: str) -> Completed:
        return await run(argv, timeout=_QUERY_TIMEOUT, env=self.environment, capture=True)

    async def _inspect(self, deb: Path, *arguments: str) -> Completed:
        # A killed dpkg-deb leaves its scratch folder. Beside the .deb, it goes with the update.
        env = self.environment | {"TMPDIR": str(deb.parent)}
        return await run(["dpkg-deb", *arguments], timeout=_QUERY_TIMEOUT, env=env, capture=True)


def paths_in(deb: Path) -> list[str]:
    """What a package unpacks, as absolute paths. Blocks."""
    with subprocess.Popen(
        ["dpkg-deb", "--fsys-tarfile", deb],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            with tarfile.open(fileobj=process.stdout, mode="r|") as tar:
                return [os.path.normpath("/" + member.name.lstrip("/")) for member in tar]
        except tarfile.TarError as error:
            raise StepError(f"{deb.name} is damaged: {error}") from None


def _text(completed: Completed) -> str:
    return os.fsdecode(completed.check().stdout)
