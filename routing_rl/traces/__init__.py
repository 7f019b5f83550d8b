"""Read request logs: a trace (when each job arrived, and its work) or a balancer's access log."""

from routing_rl.traces.logs.reader import LogData, read_log
from routing_rl.traces.logs.settings import LogFormat
from routing_rl.traces.reader import TraceData, read_trace
from routing_rl.traces.settings import TraceFormat

__all__ = ["LogData", "LogFormat", "TraceData", "TraceFormat", "read_log", "read_trace"]
