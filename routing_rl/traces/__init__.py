"""Read a request log (a trace): when each job arrived and how much work it brought."""

from routing_rl.traces.reader import TraceData, read_trace
from routing_rl.traces.settings import TraceFormat

__all__ = ["TraceData", "TraceFormat", "read_trace"]
