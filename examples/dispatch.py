"""Routes from an exported policy with the standard library alone: python examples/dispatch.py policy.json 0 1 4"""

import json
import math
import random
import sys


def route(policy: dict, queue_lengths: list[int]) -> int:
    marginal = [
        sum(w * ((x + 1) ** p - x**p) for w, p in zip(weights, policy["exponents"], strict=True))
        for weights, x in zip(policy["weights"], queue_lengths, strict=True)
    ]
    least, temperature = min(marginal), policy["temperature"]
    if temperature == 0:
        return marginal.index(least)
    return random.choices(range(len(marginal)), [math.exp((least - value) / temperature) for value in marginal])[0]


if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        print(route(json.load(file), [int(length) for length in sys.argv[2:]]))
