"""The `[reboot]` table."""

from pathlib import Path

from agent.config.values import Command, Duration, LocalPath, Section


class RebootConfig(Section):
    command: Command = ("systemctl", "reboot")  # empty: wait for someone else to reboot
    timeout: Duration = 600
    boot_id_file: LocalPath = Path("/proc/sys/kernel/random/boot_id")
