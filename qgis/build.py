"""Write the zip that QGIS installs, with the version of the program."""

import runpy
import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

ROOT = Path(__file__).resolve().parent.parent
PLUGIN = ROOT / "qgis/demassim"

version = runpy.run_path(str(ROOT / "demassim/core/version.py"))["__version__"]
target = Path(sys.argv[1])
target.parent.mkdir(parents=True, exist_ok=True)
with ZipFile(target, "w", ZIP_DEFLATED) as archive:
    archive.writestr("demassim/metadata.txt", f"{(PLUGIN / 'metadata.txt').read_text('utf-8')}version={version}\n")
    for file in (*sorted(PLUGIN.glob("*.py")), ROOT / "LICENSE"):
        archive.write(file, f"demassim/{file.name}")
