"""Headless Chromium on local files, kept off the network."""

import os
import shutil
import subprocess
import tempfile

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
]


def find_chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser")


def browse(chromium, page, *flags):
    """Open the file `page`. The result's stdout is what the flags ask for, and its stderr holds the console."""
    # Chromium will not start its sandbox as root.
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [chromium, *_FLAGS, *as_root, f"--user-data-dir={profile}", "--enable-logging=stderr", *flags]
        return subprocess.run([*command, page.as_uri()], capture_output=True, encoding="utf-8", timeout=90, check=True)
