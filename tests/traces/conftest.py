import pytest

from routing_rl.errors import InputError
from routing_rl.traces import TraceFormat, read_trace


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a trace file."""

    def read(content, **settings):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, TraceFormat(**settings))

    return read


@pytest.fixture
def refusal(read):
    """The one-line message with which a file is refused."""

    def refusal(content, **settings):
        with pytest.raises(InputError) as error:
            read(content, **settings)
        assert "\n" not in str(error.value)
        return str(error.value)

    return refusal
