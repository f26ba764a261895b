"""The networks, and the whole map from subgroup weights to estimates.

Both networks end in the paper's weight-multiplicative form (its equation 13),

    G(w) = L1(B(w)) + L2(f(B(w)) * w),

or, as a plain MLP for comparison, in its first term alone. Files and checkpoints keep each layer
under its attribute's name, so those names must stay.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm, silu

from gms.generator.network.anchor import Anchor
from gms.generator.network.knots import GridPosition

# Above this many terms the error is mostly second order, which one wide block fits best.
MANY_TERMS = 100
# The rest are part of the file format. Blocks share a narrow stream, which keeps draws cheap.
MAX_STREAM = 128
# Sines and cosines of the position let the network turn quickly along the grid. They are scaled
# to span about a half turn, and to count among the many weights.
FREQUENCIES, ANGLE, AMPLITUDE = (1.0, 2.0, 4.0, 8.0), 1.5, 3
# A weight of zero needs a finite log, and the common stretch must move slowly at first.
LOG_OFFSET, STRETCH_RATE = 0.02, 0.2


@dataclass(frozen=True)
class Architecture:
    """Everything needed to rebuild a network from its tensors."""

    anchored: bool
    multiplicative: bool
    n_groups: int
    n_terms: int
    n_axes: int
    width: int
    depth: int

    def build(self) -> nn.Module:
        return GatedNetwork(self) if self.anchored else PaperNetwork(self)


class GatedNetwork(nn.Module):
    """Gated residual blocks that learn what the first-order term misses, starting from zero.

    The first block is a plain product of two linear maps, as the expansion's next term is.
    """

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        stream = min(shape.width, MAX_STREAM)
        n_inputs = 2 * shape.n_groups
        if shape.n_axes:  # without a grid, the first-order term is linear in the other inputs
            n_inputs += shape.n_terms + shape.n_axes * (1 + 2 * len(FREQUENCIES))
        self.entry = nn.Linear(n_inputs, stream)
        self.gates = nn.ModuleList(
            nn.Linear(stream, 2 * shape.width, bias=False) for _ in range(shape.depth)
        )
        self.merges = nn.ModuleList(nn.Linear(shape.width, stream) for _ in range(shape.depth - 1))
        self.per_weight = nn.Linear(stream, shape.n_groups) if shape.multiplicative else None
        n_features = stream + shape.width + shape.n_groups * shape.multiplicative
        self.exit = nn.Linear(n_features, shape.n_terms + 1)
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def forward(self, weights: Tensor, gain: Tensor, linear: Tensor, position: Tensor) -> Tensor:
        centred = (weights - 1) * gain
        inputs = [centred, ((weights + LOG_OFFSET) / (1 + LOG_OFFSET)).log_() * gain + 0.5 / gain]
        if position.shape[1]:
            angles = (position[..., None] * position.new_tensor(FREQUENCIES)).flatten(1) * ANGLE
            waves = AMPLITUDE * torch.cat([position, angles.sin(), angles.cos()], dim=1)
            inputs += [linear, waves.expand(len(weights), -1)]
        state = self.entry(torch.cat(inputs, dim=1))
        gated = torch.mul(*self.gates[0](state).chunk(2, dim=1))
        for merge, gate in zip(self.merges, list(self.gates)[1:], strict=True):
            state = state + merge(gated)
            value, switch = gate(rms_norm(state, state.shape[1:], eps=1e-6)).chunk(2, dim=1)
            gated = value * silu(switch)
        features = [state, gated]
        if self.per_weight is not None:
            features.append(self.per_weight(state) * (centred + 1).to(state.dtype))
        output = self.exit(torch.cat(features, dim=1)).to(linear.dtype)
        # One output stretches all the terms together, as weights that nearly separate the data do.
        return (linear + output[:, 1:]) * (STRETCH_RATE * output[:, :1]).exp()


class PaperNetwork(nn.Module):
    """ReLU layers on the raw weights, as in the paper's section 6."""

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        sizes = [shape.n_groups + shape.n_axes] + [shape.width] * (shape.depth - 1)
        self.body = nn.Sequential(*(_hidden_layer(size, shape.width) for size in sizes))
        self.direct = nn.Linear(shape.width, shape.n_terms)
        self.per_weight = self.combine = None
        if shape.multiplicative:
            hidden = _hidden_layer(shape.width, shape.width)
            self.per_weight = nn.Sequential(hidden, nn.Linear(shape.width, shape.n_groups))
            self.combine = nn.Linear(shape.n_groups, shape.n_terms)

    def forward(self, weights: Tensor, gain: Tensor, linear: Tensor, position: Tensor) -> Tensor:
        state = self.body(torch.cat([weights, position.expand(len(weights), -1)], dim=1))
        if self.per_weight is None or self.combine is None:
            return self.direct(state)
        return self.direct(state) + self.combine(self.per_weight(state) * weights)


def _hidden_layer(n_inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(n_inputs, width), nn.ReLU())


def predict_points(
    network: nn.Module, anchor: Anchor, weights: Tensor, position: GridPosition
) -> Tensor:
    """The estimate for (B, S) weights, in the network's coordinates and before any threshold."""
    # Mixed precision is for the network alone: the anchor carries most of the answer.
    with full_precision(weights.device):
        weights = weights / (weights @ anchor.mass)[:, None]
        first_order = anchor.first_order(weights - 1, position)
    dtype = next(network.parameters()).dtype
    inputs = (tensor.to(dtype) for tensor in (weights, anchor.gain, first_order, position.scaled))
    deviation = network(*inputs).float()
    return torch.addcmul(
        position.interpolate(anchor.centre), position.interpolate(anchor.scale), deviation
    )


def full_precision(device: torch.device) -> torch.autocast:
    kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    return torch.autocast(kind, enabled=False)
