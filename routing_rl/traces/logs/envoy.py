"""Envoy's default access log format."""

import re

import numpy as np

from routing_rl.traces.logs import requests
from routing_rl.traces.logs.requests import MILLISECOND, Requests
from routing_rl.traces.remarks import Remarks
from routing_rl.traces.settings import Reading
from routing_rl.traces.table import Table
from routing_rl.traces.timestamps import read_timestamps

# Envoy does not escape quotes in headers, so the last two fields are found from the end of the line.
LINE = re.compile(
    r'\[(?P<time>\d{4}-\d\d-\d\dT[\d:.]++(?:Z|[-+][\d:]++))\] "(?P<request>\S++ \S++ [^\s"]++)" (?P<status>\d++) '
    r'(?P<flags>\S++) \d++ \d++ (?P<duration>[0-9]{1,12}) (?P<service_time>[0-9]{1,12}|-) ".*" '
    r'"(?P<authority>[^"]*+)" "(?P<upstream_host>[^"]*+)"$'
)
COLUMNS = ("time", "status", "flags", "duration", "service_time", "authority", "upstream_host")


def envoy_requests(table: Table, reading: Reading, remarks: Remarks) -> Requests:
    """The duration is the whole request's, since the upstream's own service time ends at the response's headers."""
    reasons = {
        requests.NO_BACKEND: table["upstream_host"].where(lambda host: host in ("-", "")),
        requests.ABORTED: table["flags"].where(lambda flags: {"DC", "DR", "DPE"} & set(flags.split(","))),
        requests.FAILED: table["flags"].where("-".__ne__) | table["status"].where("0".__eq__),
        requests.UPGRADED: table["status"].where("101".__eq__),
    }
    requests.leave_out(table, reasons, remarks)
    servers = table["upstream_host"].cells
    durations = requests.whole_numbers(table["duration"], 1)[0] / 1000
    timed = np.flatnonzero(table["service_time"].where("-".__ne__))
    if timed.size:
        service = table["service_time"] if timed.size == len(table) else table["service_time"].at(timed)
        transfer = durations[timed] - requests.whole_numbers(service, 1)[0] / 1000
        requests.warn_of_transfer(transfer, durations[timed], remarks)
    requests.warn_of_errors(table["status"], servers, remarks)
    requests.warn_of_separate_pools(table["authority"], servers, remarks)
    return Requests(read_timestamps(table["time"], None, reading, remarks), durations, servers, MILLISECOND)
