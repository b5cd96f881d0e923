"""A source that is given as a URL. msifs reads files, so it says how to make that a folder."""

import os
import re
import shlex
from pathlib import Path
from urllib.parse import unquote, urlsplit

from msifs.base.errors import SourceError

_BACKENDS = {"s3": ":s3,env_auth:", "gs": ":gcs,env_auth:"}


def local_path(source: str | os.PathLike[str]) -> Path:
    if not (found := re.match(r"(https?|s3|gs|s?ftp|smb|[a-z][a-z0-9+]+(?=://)):[/\\]+(.+)", str(source), re.I)):
        return Path(source)
    scheme, (folder, _, name) = found[1].lower(), re.sub(r"[?#].*", "", found[2]).rstrip("/").rpartition("/")
    folder, name = (folder, name) if folder else (name, "")
    if scheme in ("http", "https"):
        remote = [":http:", "remote", "--http-url", f"{scheme}://{folder}/"]
    elif scheme in _BACKENDS:
        remote = [_BACKENDS[scheme] + folder, "remote"]
    else:
        remote = [f"NAME:{urlsplit(f'//{folder}').path}", "remote"]
    line = shlex.join(["rclone", "mount", *remote, "--read-only", "--daemon"])
    advice = " (`rclone config` sets up NAME)" * remote[0].startswith("NAME:")
    raise SourceError(
        f"{source}: is a URL, and msifs reads only files. Make it a folder with `mkdir remote && {line}`{advice}, "
        f"and then name {shlex.quote(f'remote/{unquote(name)}')}"
    )
