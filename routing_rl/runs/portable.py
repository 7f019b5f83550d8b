"""Policies in forms that need no routing_rl: JSON for a linear one, `torch.export` for a network."""

import io
import json
from pathlib import Path

import torch
from torch import Tensor, nn

from routing_rl.errors import InputError, require
from routing_rl.policies.bases import PowerBasis
from routing_rl.policies.linear import LinearPolicy
from routing_rl.policies.network import NetworkPolicy
from routing_rl.policies.policy import Policy, softmin
from routing_rl.runs import files
from routing_rl.runs.folder import RunFolder

RULE = (
    "The marginal value of server n with x jobs is the sum over j of weights[n][j] * ((x + 1) ** exponents[j] - "
    "x ** exponents[j]). At temperature 0 send the job to the first server with the least; otherwise draw a server "
    "with probability in proportion to exp(-marginal value / temperature)."
)


class _Probabilities(nn.Module):
    def __init__(self, policy: NetworkPolicy) -> None:
        super().__init__()
        self.value, self.temperature = policy.value, policy.temperature

    def forward(self, queue_lengths: Tensor) -> Tensor:
        return softmin(self.value(queue_lengths.float()), self.temperature)


def export_policy(policy: Policy, folder: RunFolder, out: Path | None = None) -> Path:
    """Write `policy.json` or `policy.pt2` in `folder`, or to `out`, and return the path."""
    if isinstance(policy, LinearPolicy):
        if not isinstance(policy.basis, PowerBasis):
            raise InputError("Only a basis of powers can be written as JSON: train with agent.basis.exponents.")
        out = out or folder.linear_export
        require(out.suffix == ".json", f"out is {out}: a linear policy is JSON, so end the name in .json.")
        formula = {"exponents": list(policy.basis.exponents), "weights": policy.weights.tolist()}
        files.write(out, {"kind": "linear", "rule": RULE, "temperature": policy.temperature, **formula})
    elif isinstance(policy, NetworkPolicy):
        out = out or folder.network_export
        require(out.suffix == ".pt2", f"out is {out}: a network is a PyTorch program, so end the name in .pt2.")
        example = torch.zeros(2, policy.servers, dtype=torch.long)
        program = torch.export.export(
            _Probabilities(policy), (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
        )
        about = json.dumps({"format_version": files.FORMAT_VERSION, "kind": "network", "servers": policy.servers})
        torch.export.save(program, buffer := io.BytesIO(), extra_files={"routing_rl.json": about})
        files.write_atomically(out, buffer.getvalue())
    else:
        raise InputError(
            "This run holds a rule or the solver's table, not learned weights: export a run of sgs or nns."
        )
    return out
