"""The text of each balancer's configuration. A server whose address is not known gets one that leads nowhere."""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from routing_rl.balancers.listing import Line
from routing_rl.balancers.names import Server

# Each balancer's rules that the simulator has, and its words for them. The first is its least-connections rule.
NATIVE = {
    "haproxy": {"haproxy_leastconn": "leastconn"},
    "nginx": {
        "nginx_least_conn": "least_conn",
        "nginx_random_two": "random two least_conn",
        "weighted_round_robin": "",
    },
    "envoy": {"envoy_least_request": "LEAST_REQUEST", "weighted_round_robin": "ROUND_ROBIN"},
}


def _socket(server: Server) -> str:
    return server.socket or "/replace-with-the-address"


def haproxy(pool: str, servers: Sequence[Server], weights: Sequence[int], lines: Sequence[Line]) -> str:
    """HAProxy passes over a `use-server` line whose server is down, which it knows from the health checks."""
    text = [f"backend {pool}", "    mode http", "    balance leastconn", "    option redispatch"]
    for line in lines:
        name, counts = servers[line.server].name, f"{line.least}:{line.most}" if line.least else f"le {line.most}"
        text.append(f"    use-server {name} if {{ srv_conn({pool}/{name}) {counts} }}")
    for server, weight in zip(servers, weights, strict=True):
        address = f"{server.host}:{server.port}" if server.host else f"unix@{_socket(server)}"
        text.append(f"    server {server.name} {address} weight {weight} check{server.remark}")
    return "\n".join(text) + "\n"


def nginx(pool: str, servers: Sequence[Server], weights: Sequence[int], rule: str) -> str:
    """Without a zone each worker process would count alone."""
    text = [f"upstream {pool} {{", f"    zone {pool} {128 + 2 * len(servers)}k;"]
    text += [f"    {words};" for words in [NATIVE["nginx"][rule]] if words]
    for server, weight in zip(servers, weights, strict=True):
        address = f"{server.host}:{server.port}" if server.host else f"unix:{_socket(server)}"
        text.append(f"    server {address} weight={weight};" + f"  # {server.name}" * (server.name != address))
    return "\n".join([*text, "}"]) + "\n"


def envoy(pool: str, servers: Sequence[Server], weights: Sequence[int], rule: str) -> str:
    """One entry of `static_resources.clusters`."""

    def endpoint(server: Server, weight: int) -> dict[str, Any]:
        address: dict[str, Any] = {"pipe": {"path": _socket(server)}}
        if server.host:
            address = {"socket_address": {"address": server.host.strip("[]"), "port_value": server.port}}
        return {"endpoint": {"hostname": server.name, "address": address}, "load_balancing_weight": weight}

    named = any(server.host and not re.fullmatch(r"[\d.]+|\[.*\]", server.host) for server in servers)
    endpoints = [{"lb_endpoints": list(map(endpoint, servers, weights))}]
    cluster = {"name": pool, "type": "STRICT_DNS" if named else "STATIC", "lb_policy": NATIVE["envoy"][rule]}
    cluster |= {"dns_lookup_family": "V4_PREFERRED"} if named else {}
    return yaml.safe_dump(
        [cluster | {"load_assignment": {"cluster_name": pool, "endpoints": endpoints}}], sort_keys=False
    )
