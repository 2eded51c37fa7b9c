"""Starting a run's processes, on one machine or on several."""

import ipaddress
import os
import socket
import sys
from typing import Any

import lightning
import torch

from conveyor.quiet import quiet
from conveyor.tuning.training import LIGHTNING_LOGGERS

# Linux's request for an interface's address, and where that lies in the answer.
_SIOCGIFADDR = 0x8915
_ADDRESS_BYTES = slice(20, 24)


def distributed_options(config: dict[str, Any]) -> dict[str, Any]:
    """The options that `lightning.Fabric` and `lightning.Trainer` need for the config's processes."""
    return {
        "strategy": "ddp",
        "accelerator": config["device"],
        "devices": config["processes"],
        "num_nodes": config["machines"],
    }


def launch(config: dict[str, Any]) -> lightning.Fabric | None:
    """A launched fabric, or None for a single process."""
    if config["processes"] * config["machines"] == 1:
        return None
    # Gloo listens at the address of the host's name. Often that is a loopback, which no peer can reach.
    if config["machines"] > 1 and "GLOO_SOCKET_IFNAME" not in os.environ and _host_name_is_loopback():
        interface = interface_towards(os.environ.get("MASTER_ADDR", "localhost"))
        if interface is not None:
            os.environ["GLOO_SOCKET_IFNAME"] = interface
    with quiet(*LIGHTNING_LOGGERS):
        fabric = lightning.Fabric(**distributed_options(config))
        fabric.launch()
    return fabric


def end_process_group(fabric: lightning.Fabric | None) -> None:
    """End the processes' group. A thread of Gloo's that outlives Python's shutdown aborts its process."""
    if fabric is not None:
        fabric.barrier()
        torch.distributed.destroy_process_group()


def _host_name_is_loopback() -> bool:
    try:
        return ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback
    except OSError:  # Gloo then falls back on the loopback.
        return True


def interface_towards(host: str) -> str | None:
    """The name of the network interface whose address this machine uses to reach a host. Linux only."""
    if sys.platform != "linux":
        return None
    import fcntl

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            # This chooses a route, and sends nothing.
            probe.connect((host, 1))
        except OSError:
            return None
        own_address = socket.inet_aton(probe.getsockname()[0])
        for _, name in socket.if_nameindex():
            try:
                answer = fcntl.ioctl(probe, _SIOCGIFADDR, name.encode().ljust(256, b"\0"))
            except OSError:  # It has no IPv4 address.
                continue
            if answer[_ADDRESS_BYTES] == own_address:
                return name
    return None
