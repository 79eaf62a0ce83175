"""A virtual machine that boots Debian with systemd, under qemu's software emulation.

It reaches no network. This computer reaches it only through ports that are forwarded from loopback.
"""

import asyncio
import contextlib
import shutil
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from edgebp.runtime.broker import free_port

PROGRAMS = "mmdebstrap", "mke2fs", "qemu-system-x86_64", "ssh", "scp", "ssh-keygen"
PATIENCE_S = 1800  # Emulation is slow.

_PACKAGES = (
    "linux-image-amd64,initramfs-tools,e2fsprogs,zstd,systemd-sysv,udev,dbus,"
    "openssh-server,sudo,procps,python3,mosquitto"
)
# As on Raspberry Pi OS, an ordinary user logs in and uses sudo.
_SET_UP = """
useradd --create-home --password '*' pi
echo 'pi ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/pi
echo '/dev/vda / ext4 defaults 0 1' >/etc/fstab
echo device >/etc/hostname
echo '127.0.0.1 localhost device' >/etc/hosts
: >/etc/resolv.conf
printf '[Match]\\nType=ether\\n[Network]\\nDHCP=ipv4\\n' >/etc/systemd/network/wired.network
systemctl --quiet enable systemd-networkd
install -d -o pi /home/pi/.ssh
"""


class MachineError(Exception):
    """A command has ended otherwise than it should."""


def build(suite: str, folder: Path) -> None:
    """Install that release of Debian into the folder, unless an earlier run has."""
    if not folder.exists():
        shutil.rmtree(partial := folder.with_suffix(".partial"), ignore_errors=True)
        options = "--quiet", "--variant=minbase", f"--include={_PACKAGES}"
        subprocess.run(["mmdebstrap", *options, suite, partial], check=True)
        subprocess.run(["chroot", partial, "sh", "-ec", _SET_UP], check=True)
        partial.rename(folder)


class Machine(contextlib.AbstractContextManager["Machine"]):
    """It has a fresh disk with the system in `root`. Each of `ports` is the same on both sides."""

    def __init__(self, root: Path, scratch: Path, ports: Sequence[int]) -> None:
        self._root, self._disk, self.console = root, scratch / "disk", scratch / "console.log"
        self._qemu: subprocess.Popen[str] | None = None
        key, login = scratch / "key", free_port()
        self._forwarded = {login: 22} | {port: port for port in ports}
        settings = f"Port={login}", f"IdentityFile={key}", "IdentitiesOnly=yes", "BatchMode=yes"
        settings += "UserKnownHostsFile=/dev/null", "StrictHostKeyChecking=no", "LogLevel=ERROR"
        settings += "IdentityAgent=none", "ConnectTimeout=60", "ServerAliveInterval=10"
        self._ssh = ["-F", "none", *(f"-o{setting}" for setting in settings)]
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        shutil.copy(f"{key}.pub", root / "home/pi/.ssh/authorized_keys")
        make = "mke2fs", "-q", "-t", "ext4", "-d", root, self._disk, "4G"
        subprocess.run(make, check=True, stdout=subprocess.DEVNULL)

    def __exit__(self, *error: object) -> None:
        self.cut_power()

    async def power_on(self, clock: str = "utc") -> None:
        """Boot, with the hardware clock at that date."""
        forwards = (f"hostfwd=tcp:127.0.0.1:{a}-:{b}" for a, b in self._forwarded.items())
        options = {
            "accel": "tcg",
            "cpu": "Nehalem",  # the oldest that numpy's wheels run on
            "m": "1G",
            "rtc": f"base={clock}",
            "kernel": self._root / "vmlinuz",
            "initrd": self._root / "initrd.img",
            "append": "root=/dev/vda console=ttyS0 quiet",
            "drive": f"file={self._disk},format=raw,if=virtio",
            "nic": ",".join(["user,model=virtio-net-pci,restrict=on", *forwards]),
            "device": "qemu-xhci",
            "display": "none",
            "serial": f"file:{self.console}",
            "monitor": "stdio",
        }
        words = (word for key, value in options.items() for word in (f"-{key}", str(value)))
        self._qemu = subprocess.Popen(
            ["qemu-system-x86_64", *words],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            text=True,
        )
        await self.until("systemctl is-system-running --wait")

    def cut_power(self) -> None:
        """Lose whatever its kernel has not yet handed to the disk."""
        if self._qemu:
            with self._qemu:
                self._qemu.kill()

    async def reboot(self) -> None:
        boot = await self.run("cat /proc/sys/kernel/random/boot_id")
        await self._ask("sudo systemctl reboot")
        await self.until(f"! grep {boot} /proc/sys/kernel/random/boot_id")
        await self.until("systemctl is-system-running --wait")

    def plug_in_serial_adapter(self, port: int) -> None:
        """Add an FTDI adapter on USB, whose line leads to that port of this computer's loopback."""
        assert self._qemu and self._qemu.stdin
        print(f"chardev-add socket,id=line,host=127.0.0.1,port={port}", file=self._qemu.stdin)
        print("device_add usb-serial,chardev=line", file=self._qemu.stdin, flush=True)

    async def copy(self, *folders: Path) -> None:
        """Copy folders to the user's home, in place of any with the same names."""
        await self.run(f"rm -rf {' '.join(folder.name for folder in folders)}")
        status, output = await _outcome("scp", *self._ssh, "-r", *folders, "pi@127.0.0.1:")
        if status:
            raise MachineError(output)

    async def run(self, command: str, status: int = 0) -> str:
        """Return all that a shell command prints, if it ends with that status."""
        ended, output = await self._ask(command)
        if ended != status:
            raise MachineError(f"`{command}` ended with {ended}, not {status}:\n{output}")
        return output

    async def until(self, command: str) -> None:
        """Repeat a shell command until it succeeds."""
        deadline = time.monotonic() + PATIENCE_S
        while (outcome := await self._ask(command))[0]:
            if time.monotonic() > deadline or not self._qemu or self._qemu.poll() is not None:
                raise MachineError(f"`{command}` never succeeded:\n{outcome[1]}")
            await asyncio.sleep(2)

    async def _ask(self, command: str) -> tuple[int, str]:
        return await _outcome("ssh", *self._ssh, "pi@127.0.0.1", command)


async def _outcome(*command: str | Path) -> tuple[int, str]:
    done = await asyncio.to_thread(
        subprocess.run,
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE_S,
    )
    return done.returncode, done.stdout.strip()
