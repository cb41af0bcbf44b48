"""Prints the targets, and the tools on this machine."""

import shlex
from collections.abc import Mapping, Sequence

from onbeat.driver.doctor import Finding
from onbeat.profiles import Profile
from onbeat.validation.wording import size

from .terminal import say, show_table


def show_targets(profiles: Mapping[str, Profile]) -> None:
    rows = []
    for name, profile in sorted(
        profiles.items(), key=lambda entry: (bool(entry[1].core), entry[1].machine != "arm")
    ):
        lacking = f"no: lacks {', '.join(profile.lacking_here)}" if profile.lacking_here else "yes"
        is_emulated = profile.core or (profile.lacking_here and profile.machine == "aarch64")
        board = [
            profile.core,
            f"{profile.clock_mhz:g} MHz",
            size(profile.flash_bytes),
            size(profile.ram_bytes),
        ]
        about = profile.description if name == profile.name else f"This machine: the same as {profile.name}"
        facts = board if profile.core else [""] * 4
        rows.append((name, profile.kernels, "emulated" if is_emulated else lacking, *facts, about))
    show_table(("target", "kernels", "runs here", "core", ">clock", ">flash", ">RAM", ""), rows)


def show_firmware(machine: str, out: str) -> None:
    say(f"Wrote {out}. Start it, and give the port that QEMU names to --on serial:PORT:")
    options = "-display none -monitor none -nic none -icount shift=7 -serial pty"
    say(f"qemu-system-arm -M {machine} {options} -kernel {shlex.quote(out)}")


def show_findings(findings: Sequence[Finding]) -> None:
    rows = [(f.name, f.found or "missing", f.needed_for, "" if f.found else f.remedy) for f in findings]
    show_table(("tool or library", "found", "needed for", "to install"), rows)
