"""Plans and ended updates, as people read them."""

from typing import Any

from agent.cli.output import print_line, print_table
from agent.domain.errors import AgentError, Cause, TryLaterError
from agent.domain.text import describe_release, describe_size


def title(update: dict[str, Any]) -> str:
    return describe_release(update["name"], update["version"])


def describe_phase(status: dict[str, Any]) -> str:
    return str(status["phase"]).replace("_", " ") + (" (paused)" if status["paused"] else "")


def conclude(entry: dict[str, Any] | None, decision: str | None, *, quiet: bool = False) -> None:
    """Say how a round ended. Raises the error that gives the exit code, unless all is well."""
    if entry and entry["phase"] not in ("succeeded", "downloaded"):
        error = TryLaterError if entry["code"] == Cause.SPACE else AgentError
        raise error(f"{title(entry)} {entry['phase']}: {'; '.join(entry['messages'][:3])}")
    if quiet:
        return
    if entry:
        print_line(f"{title(entry)}: {entry['messages'][0]}")
    else:
        print_line(f"nothing to do: {decision}" if decision else "nothing to do")


def print_plan(plan: dict[str, Any], indent: str = "  ") -> None:
    if plan["description"]:
        print_line(indent + plan["description"])
    facts = [f"{_download_size(plan)} to download"]
    facts.append("reboots the gateway" if plan["reboots"] else "no reboot")
    facts += [f"runs {', '.join(plan['scripts'])}"] if plan["scripts"] else []
    print_line(indent + "; ".join(facts))
    rows = [
        (m["id"], m["type"], m["from"], m["to"], m["handler"], _remarks(m)) for m in plan["modules"]
    ]
    remarks = "note" if any(row[-1] for row in rows) else ""
    print_table(["module", "type", "from", "to", "handler", remarks], rows, indent)


def _download_size(plan: dict[str, Any]) -> str:
    if plan["size_known"]:
        return describe_size(plan["size"])
    return f"more than {describe_size(plan['size'])}" if plan["size"] else "an unknown amount"


def _remarks(module: dict[str, Any]) -> str:
    remarks = {"irreversible": "irreversible", "after_reboot": "after the reboot"}
    return ", ".join(text for key, text in remarks.items() if module[key])
