"""Redraw demo.png from the maps in the demo's report. Needs Chromium. Run `python -m docs.images.draw_demo`."""

import tempfile
from pathlib import Path

from PIL import Image, ImageOps

import demassim
from tests.report.browser import browse, find_chromium

ONLY_THE_MAPS = """<style>
html { font-size: 18px; }
body { max-width: none; padding: 0 12px; }
header, footer, main > :not(#maps), #maps > :not(.columns), .marker, .legend { display: none; }
#maps .columns { --count: 4 !important; gap: 16px; }
</style>"""


def main() -> None:
    chromium = find_chromium()
    if chromium is None:
        raise SystemExit("Install Chromium and put it on PATH.")
    with tempfile.TemporaryDirectory() as folder:
        page, shot = demassim.demo(folder).update.report_json.with_suffix(".html"), Path(folder, "maps.png")
        page.write_text(page.read_text(encoding="utf-8") + ONLY_THE_MAPS, encoding="utf-8")
        browse(chromium, page, f"--screenshot={shot}", "--window-size=1800,800", "--disable-lcd-text")
        with Image.open(shot) as screen:
            picture = screen.convert("RGB")
    picture = ImageOps.expand(picture.crop(ImageOps.invert(picture).getbbox()), 12, "white")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=20).save(
        Path(__file__).with_name("demo.png"), optimize=True
    )


if __name__ == "__main__":
    main()
