"""Start Streamlit, configured to communicate only with the user's browser."""

import ipaddress
import socket
import threading
import time
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamlit import net_util
from streamlit.web import bootstrap

from hivjax.cli import terminal
from hivjax.errors import InputError
from hivjax.report.colours import BLUE, INK
from hivjax.surveillance.limits import FILE_BYTES

USUAL_PORT = 8501


def serve(host: str, port: int | None, *, open_browser: bool) -> None:
    port = free_port(host, port)
    options = configure(host, port)
    if not is_loopback(host):
        terminal.warn(f"The app has no password: anyone who can reach {host} can use it.")
    threading.Thread(target=_announce, args=(host, port, open_browser), daemon=True).start()
    bootstrap.run(str(Path(__file__).with_name("script.py")), False, [], options)


def configure(host: str, port: int) -> dict[str, Any]:
    """Apply and return Streamlit settings, which override the user's own configuration."""
    options = {
        "server.address": host,
        "server.port": port,
        "server.baseUrlPath": "",
        "server.allowedHosts": [host, "localhost"] if is_loopback(host) else [],
        "server.enableCORS": True,
        "server.enableXsrfProtection": True,
        "server.headless": True,  # or Streamlit asks for an e-mail address
        "server.fileWatcherType": "none",
        "server.maxUploadSize": FILE_BYTES // 10**6,
        "browser.gatherUsageStats": False,
        "client.toolbarMode": "minimal",
        "client.showErrorDetails": "none",
        "client.showErrorLinks": False,
        "global.disableWidgetStateDuplicationWarning": True,  # `kept` restores values that way
        "logger.hideWelcomeMessage": True,
        "logger.level": "warning",
        "runner.magicEnabled": False,
        "runner.postScriptGC": False,  # a full collection over JAX's objects delays each move
        "theme.base": "light",
        "theme.font": "sans-serif",
        "theme.primaryColor": BLUE,
        "theme.textColor": INK,
    }
    bootstrap.load_config_options(options)
    # When another site's page calls, Streamlit asks outside services for this machine's addresses.
    # It has no setting against that.
    for lookup in ("get_external_ip", "get_internal_ip"):
        setattr(net_util, lookup, lambda: None)
    return options


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def free_port(host: str, asked: int | None) -> int:
    """Return the port `asked` if it is free; if None, the default port or any free one."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for port in (asked,) if asked else (USUAL_PORT, 0):
        try:
            with socket.create_server((host, port), family=family) as probe:
                return int(probe.getsockname()[1])
        except OSError as error:
            # Not os.strerror, which lacks the words for Windows's errors of sockets.
            cause = (error.strerror or "no such address").partition(" (while")[0].rstrip(".")
    where = f"{host}, port {asked}" if asked else host
    raise InputError(f"Cannot listen on {where}: {cause.lower()}. Change --port or --host.")


def _announce(host: str, port: int, open_browser: bool) -> None:
    """Wait until the server accepts connections, then print its address and maybe open it."""
    host = {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "::1"}.get(host, host)
    while True:
        with suppress(OSError), socket.create_connection((host, port), timeout=1):
            break
        time.sleep(0.1)
    address = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    terminal.say(f"The app is at {address}\nPress Ctrl-C to stop it.")
    if open_browser:
        webbrowser.open(address)
