"""The files that a STAC item, item collection or search lists, and where each lies."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, cast
from urllib.parse import urljoin, urlsplit

from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from demassim.core.errors import InputError
from demassim.io.files import remote
from demassim.io.files.addresses import address_of, as_path, fragment_of, is_remote, learnt
from demassim.io.files.paths import CLOUD_SUFFIXES, NOT_HEIGHTS
from demassim.io.files.remote import FetchError, broken_off, check_status, remote_at, retrying, url_of
from demassim.io.reference.crs import WGS84

_MOST_ITEMS = 50_000
_NOT_DATA = {"thumbnail", "overview", "visual", "metadata", "data-mask"}
# The likeliest first.
_KEYS = ("dtm|dem|terrain|elevation|heights?", "data|dsm|copc")


class Asset(NamedTuple):
    """`box` has its west, south, east and north in `crs`, and may be wider than it is."""

    path: Path
    box: tuple[float, ...]
    crs: CRS
    is_cloud: bool


def is_stac(path: Path) -> bool:
    return (
        is_remote(path)
        and not listed_as(path)
        and remote_at(path).start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
    )


def assets_of(path: Path) -> list[Asset]:
    """One for each item, in their order."""
    if ("assets", path) not in learnt:
        try:
            items = retrying(lambda: list(islice(_items(path), _MOST_ITEMS + 1)))
            assets = [asset for item, base in items if (asset := _asset(path, item, base))]
        except (LookupError, TypeError, ValueError, AttributeError, CRSError):
            raise InputError(
                f"{path}: it is no STAC item, item collection or search whose items have a bbox. For a collection, "
                "name its /items."
            ) from None
        if len(items) > _MOST_ITEMS:
            raise InputError(f"{path}: it lists more items than the limit of {_MOST_ITEMS:,}. Search with ?bbox=.")
        if not assets:
            raise InputError(f"{path}: it lists no GeoTIFF, LAS or LAZ file. Check the search.")
        learnt["assets", path] = assets
        learnt.update({("asset", asset.path): asset for asset in assets})
    return cast(list[Asset], learnt["assets", path])


def listed_as(path: Path) -> Asset | None:
    return learnt.get(("asset", path))


def _items(path: Path) -> Iterator[tuple[dict[str, Any], str]]:
    """Each with the address to which its links are relative."""
    from pystac_client.exceptions import APIError
    from pystac_client.stac_api_io import StacApiIO

    reader, base = StacApiIO(timeout=remote.PATIENCE, max_retries=None), address_of(path)
    link, seen = dict[str, Any](href=url_of(path)), set()
    while link and str(link) not in seen:
        seen.add(str(link))
        try:
            page = json.loads(reader.request(link["href"], link.get("method"), link.get("headers"), link.get("body")))
        except APIError as error:
            check_status(path, getattr(error, "status_code", 0))
            raise broken_off(path) from None
        for item in [page] if page["type"] == "Feature" else page["features"]:
            yield item, _joined(base, _link(item, "self").get("href", ""))
        if link := _link(page, "next"):
            base = _joined(base, link["href"])
            link = link | {"href": url_of(Path(base)) if base.startswith("s3:") else base}


def _link(record: dict[str, Any], relation: str) -> dict[str, Any]:
    return next((link for link in record.get("links", ()) if link.get("rel") == relation), {})


def _joined(base: str, href: str) -> str:
    if urlsplit(href).scheme or not base.startswith("s3:"):
        return urljoin(base, href)
    return "s3" + urljoin(f"http{base[2:]}", href)[4:]  # it knows no S3


def _asset(path: Path, item: dict[str, Any], base: str) -> Asset | None:
    def name(asset: dict[str, Any]) -> str:
        return str(urlsplit(asset["href"]).path).lower()

    def is_cloud(asset: dict[str, Any]) -> bool:
        return name(asset).endswith(CLOUD_SUFFIXES) or "las" in asset.get("type", "")

    assets = {
        key: asset
        for key, asset in item["assets"].items()
        if (is_cloud(asset) or name(asset).endswith((".tif", ".tiff")) or "tiff" in asset.get("type", ""))
        and not (_NOT_DATA & {key.lower(), *asset.get("roles", ())} or NOT_HEIGHTS.search(name(asset)))
    }
    if not assets:
        return None
    named = ([key for key in assets if re.fullmatch(keys, key.lower())] for keys in _KEYS)
    keys = [key for key in assets if key == fragment_of(path)] or next(filter(None, named), list(assets))
    if len(keys) > 1 or fragment_of(path) not in ("", keys[0]):
        raise InputError(
            f"{path}: its item {item.get('id')} has the assets {', '.join(assets)}. Say which holds the heights by "
            f"ending the address with #{keys[0]}."
        )
    asset = assets[keys[0]]
    if not is_remote(address := _joined(base, asset["href"])):
        raise FetchError(f"{path}: its item {item.get('id')} names a file that is not at an https or s3 address.")
    return Asset(as_path(address), *_place(item["properties"] | asset, item), is_cloud(asset))


def _place(facts: dict[str, Any], item: dict[str, Any]) -> tuple[tuple[float, ...], CRS]:
    crs = facts.get("proj:code") or facts.get("proj:epsg") or facts.get("proj:wkt2")
    if crs and "proj:transform" in facts and "proj:shape" in facts:
        transform, (rows, columns) = Affine(*facts["proj:transform"][:6]), facts["proj:shape"]
        x, y = zip(*(transform @ (column, row) for column in (0, columns) for row in (0, rows)), strict=True)
        return (min(x), min(y), max(x), max(y)), CRS(crs)
    box, system = (facts["proj:bbox"], CRS(crs)) if crs and "proj:bbox" in facts else (item["bbox"], WGS84)
    return tuple(map(float, (*box[:2], *box[len(box) // 2 :][:2]))), system
