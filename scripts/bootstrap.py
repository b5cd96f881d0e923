"""Set up a checkout on a machine that has only Python, then run the demo or the tests.

python3 scripts/bootstrap.py demo|test [arguments for `msifs demo` or pytest]

The environment is .venv, or MSIFS_VENV. System packages are installed where that needs no password.
"""

import os
import shutil
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOR_TESTS = """
libfuse2 chromium rclone rsync xvfb xauth libgl1 libgl1-mesa-dri libglx-mesa0 libegl1 libdbus-1-3 libglib2.0-0
libfontconfig1 fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1
libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-xinerama0 libxcb-xkb1
"""


def run(*command, **settings):
    if code := subprocess.run([str(part) for part in command], **settings).returncode:
        sys.exit(code)


def system_packages(testing):
    needed = [shutil.which("fusermount3"), find_library("fuse3")]
    if testing:
        needed += [
            *map(shutil.which, ("Xvfb", "rsync", "chromium", "rclone")),
            *map(find_library, ("fuse", "xcb-cursor", "EGL")),
        ]
    if sys.platform != "linux" or all(needed):
        return  # elsewhere, msifs itself says what to install
    if shutil.which("apt-get"):
        packages = ["fuse3", *(FOR_TESTS.split() if testing else [])]
        commands = [["apt-get", "update"], ["apt-get", "install", "-y", "--no-install-recommends", *packages]]
    else:
        commands = [["dnf", "install", "-y", "fuse3", "fuse3-libs"]]
    prefix = ["env"] if os.geteuid() == 0 else ["sudo", "-n", "env"]
    if shutil.which(prefix[0]) and shutil.which(commands[0][0]):
        codes = [subprocess.run([*prefix, "DEBIAN_FRONTEND=noninteractive", *each]).returncode for each in commands]
        if codes[-1] == 0:
            return
    advice = " && ".join("sudo " + " ".join(command) for command in commands)
    print(f"Some system packages are missing, and could not be installed. Run:\n    {advice}", file=sys.stderr)


def environment(testing):
    folder = Path(os.environ.get("MSIFS_VENV", ROOT / ".venv")).absolute()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists() and subprocess.run([sys.executable, "-m", "venv", str(folder)]).returncode:
        shutil.rmtree(folder / "bin", ignore_errors=True)
        sys.exit("Python cannot create an environment. On Debian and Ubuntu: sudo apt-get install python3-venv")
    install = ["pip", "install", "--quiet", "--editable", f"{ROOT}[dev]" if testing else str(ROOT)]
    # uv saves minutes, but does not know pip's settings, such as a mirror.
    quickly = [["pip", "install", "--quiet", "uv"], ["uv", *install, "--compile-bytecode", "--python", str(python)]]
    if any(subprocess.run([str(python), "-m", *command]).returncode for command in quickly):
        run(python, "-m", *install)
    return python


def main():
    if sys.argv[1:2] not in (["demo"], ["test"]):
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("msifs needs Python 3.11 or later")
    testing = sys.argv[1] == "test"
    system_packages(testing)
    python = environment(testing)
    if testing:
        run(python, "-m", "pytest", "-n", "2", *sys.argv[2:], cwd=ROOT)
    else:
        run(python, "-m", "msifs", "demo", *sys.argv[2:])


if __name__ == "__main__":
    main()
