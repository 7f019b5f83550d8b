from pathlib import Path

import pytest

from routing_rl.errors import InputError
from routing_rl.traces import LogFormat, read_log


@pytest.fixture
def written():
    """The text of a log that HAProxy 2.6, nginx 1.22 or Envoy 1.40 wrote in front of sleeping backends.

    They slept 50 ms, 400 ms for /slow, and 200 ms more before the body for /stream. The client paused 300 ms within
    the headers for /head and before the body for /body.
    """
    return lambda name: (Path(__file__).parent / "files" / name).read_text()


@pytest.fixture
def read(tmp_path):
    """Read text as an access log."""

    def read(content, **settings):
        path = tmp_path / "log"
        path.write_text(content, encoding="utf-8")
        return read_log(path, LogFormat(**settings))

    return read


@pytest.fixture
def refusal(read):
    """The one-line message with which a log is refused."""

    def refusal(content, **settings):
        with pytest.raises(InputError) as error:
            read(content, **settings)
        assert str(error.value).isprintable()
        return str(error.value)

    return refusal
