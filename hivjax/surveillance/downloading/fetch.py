"""Requests to the World Bank's API, with time-outs, bounded retries and a cache of whole series."""

import hashlib
import http.client
import json
import time
import urllib.error
import urllib.request
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hivjax import __version__
from hivjax.errors import InputError
from hivjax.surveillance import limits
from hivjax.surveillance.formats.replies import load, service_error, whole_number, world_bank_page
from hivjax.surveillance.storage import replacing
from hivjax.text import decode

ATTEMPTS = 4
FIRST_WAIT = 0.5  # seconds, doubled after each failure
LONGEST_WAIT = 20.0
CACHE_SECONDS = 24 * 3600
ROWS_A_PAGE = 20_000
MAX_PAGES = 1000
_TRANSIENT_STATUSES = (408, 425, 429, 500, 502, 503, 504)

Page = tuple[dict[str, Any], list[dict[str, Any]]]


class Refused(InputError):
    """The service responded, but refused to provide this series."""


class Unreachable(InputError):
    """The service gave no valid response, even after retries."""


@dataclass(frozen=True)
class Service:
    base_url: str
    timeout: float
    cache: Path | None
    refresh: bool

    def series(self, countries: str, code: str, notices: list[str]) -> Page:
        """Return all pages of one indicator as one page, from the cache if that is fresh."""
        url = f"{self.base_url}/country/{countries}/indicator/{code}"
        url += f"?format=json&per_page={ROWS_A_PAGE}"
        file = self.cache and self.cache / f"{hashlib.sha256(url.encode()).hexdigest()}.json"
        cached, saved = _load_cached(file)
        if cached and not self.refresh and 0 <= time.time() - saved < CACHE_SECONDS:
            notices.append(
                "Series fetched in the last day came from the cache: --refresh asks again."
            )
            return cached
        combined = self._fetch_all_pages(url)
        if file:
            with suppress(OSError, InputError), replacing(file) as scratch:  # caching is optional
                scratch.write_text(json.dumps(combined), encoding="utf-8")
        return combined

    def _fetch_all_pages(self, url: str) -> Page:
        metadata, records = self._fetch_page(f"{url}&page=1")
        pages = whole_number(metadata["pages"])
        total = whole_number(metadata["total"]) if "total" in metadata else None
        if pages > MAX_PAGES or (total or 0) > limits.ROWS:
            raise InputError(f"The reply is too large ({pages:,} pages). Ask for fewer regions.")
        for number in range(2, pages + 1):
            later, more = self._fetch_page(f"{url}&page={number}")
            if whole_number(later["page"]) != number:
                raise Unreachable(f"Asked for page {number}, the service sent {later['page']}.")
            if later.get("lastupdated") != metadata.get("lastupdated"):
                raise Unreachable("The data were updated during the download. Run it again.")
            records += more
            limits.check(len(records), limits.ROWS, "rows")
        if total is not None and len(records) != total:
            raise Unreachable(
                f"The reply is incomplete: {len(records)} of {total} rows. Try again."
            )
        return metadata, records

    def _fetch_page(self, url: str) -> Page:
        """Fetch one page, retrying transient failures with exponential backoff."""
        for attempt in range(ATTEMPTS):
            wait = FIRST_WAIT * 2**attempt
            try:
                reply = _parse_json(self._get(url))
                if message := service_error(reply):
                    raise Refused(f"The service answered with an error: {message}.")
                if page := world_bank_page(reply):
                    return page
                problem = "the reply is not the World Bank's JSON"
            except urllib.error.HTTPError as error:
                error.close()
                problem = f"HTTP status {error.code}"
                if error.code not in _TRANSIENT_STATUSES:
                    raise Refused(
                        f"The service at {self.base_url} answered with {problem}."
                    ) from None
                if (retry_after := error.headers.get("Retry-After", "")).isdecimal():
                    wait = min(float(retry_after), LONGEST_WAIT)
            except (OSError, http.client.HTTPException) as error:
                problem = str(getattr(error, "reason", error)) or type(error).__name__
            if attempt < ATTEMPTS - 1:
                time.sleep(wait)
        raise Unreachable(
            f"No answer from {self.base_url} after {ATTEMPTS} attempts ({problem}). Check the "
            "connection, or download the files in a browser and use 'hivjax data import'."
        )

    def _get(self, url: str) -> bytes:
        request = urllib.request.Request(url, headers={"User-Agent": f"hivjax/{__version__}"})
        deadline = time.monotonic() + self.timeout
        body = bytearray()
        with urllib.request.urlopen(request, timeout=self.timeout) as response:
            # The socket's time-out starts again with each byte, so a trickle would never meet it.
            while chunk := response.read1(1 << 16):
                body += chunk
                limits.check(len(body), limits.FILE_BYTES, "bytes a reply")
                if time.monotonic() > deadline:
                    raise TimeoutError("timed out")
        return bytes(body)


def _parse_json(body: bytes) -> Any:
    try:
        return load(decode(body))
    except InputError:
        return None


def _load_cached(file: Path | None) -> tuple[Page | None, float]:
    """Return the cached page, or None, and the time at which it was saved."""
    if file:
        with suppress(OSError):
            return world_bank_page(_parse_json(file.read_bytes())), file.stat().st_mtime
    return None, 0.0
