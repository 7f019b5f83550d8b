"""system.keep: the conditions that a row must meet, in a log that mixes kinds of record."""

import re
from dataclasses import dataclass
from fnmatch import translate

from routing_rl.errors import InputError
from routing_rl.traces.remarks import quoted

NOT_KEPT = "did not match system.keep"
# The colon and the plus need no quotes on a command line. Either joiner is part of a value unless a column follows.
JOINER = re.compile(r"[+,](?=[^+,:=|]+[:=])")
CONDITION = re.compile(r"([^:=]+)[:=](.*)", re.DOTALL)


@dataclass(frozen=True)
class Condition:
    column: str
    values: re.Pattern[str]

    def holds(self, cell: str) -> bool:
        return self.values.match(cell) is not None


def conditions(keep: str | None) -> tuple[Condition, ...]:
    """Those of a text such as type:Point+status:2*|304."""
    if keep is None:
        return ()
    found = []
    for part in JOINER.split(str(keep)):
        match = CONDITION.fullmatch(part.strip())
        if match is None:
            raise InputError(
                f"system.keep is {quoted(str(keep))}: write COLUMN:VALUE, and join several with +, "
                "such as type:Point+status:200."
            )
        # Only * is special, since paths hold question marks and addresses hold brackets.
        values = [re.sub(r"[?\[]", r"[\g<0>]", value.strip()) for value in match[2].split("|")]
        found.append(Condition(match[1].strip(), re.compile("|".join(map(translate, values)))))
    return tuple(found)


def example(column: str, value: str) -> str:
    """A condition to suggest. A value that a shell or a terminal might act on is not repeated."""
    return ":".join(
        text if re.fullmatch(r"[\w.:/@-]{1,60}", text) else blank
        for text, blank in ((column, "COLUMN"), (value, "VALUE"))
    )
