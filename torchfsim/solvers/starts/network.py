"""The built-in network, which ``solver.init = "learned"`` and ``torchfsim train`` use.

There are B drops, K users, M antennas, and L layers of N atoms. A ``stack`` has the metasurface's
matrices, and ``stack.users`` [B, K, N] is the channel from the last layer. The network gives each
phase as a *phasor*, two reals whose angle it is, and the users' powers as their roots.
"""

import torch
from torch import Tensor, nn

from torchfsim.algebra import phasor, power, tiny
from torchfsim.config import Config
from torchfsim.links.digital import Digital
from torchfsim.links.precoding import audible, plus_identity, solve
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.model.stack import StackMatrices
from torchfsim.objectives.sum_rate import SumRate

_INITIAL_MODULUS = 0.5  # of a given phasor; the larger, the less the hidden layers rotate it
_WEIGHT_SCALE = 10  # these few weights must travel far, under the step size of the hidden layers
_REGULARISATION = 0.01  # of the zero-forcing beams, as a share of a row's power
_POWER_SCALE = 0.2  # keeps the powers near equal, so that no user is switched off early in training


class Refocusing(nn.Module):
    """Rounds that move each last-layer phase towards the one that adds most to the sum rate.

    All phases move at once, which overshoots. So each round learns three weights: a damping, the
    share of the step that is taken, and a momentum.
    """

    def __init__(self, rounds: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(rounds, 3))

    def forward(
        self, stack: StackMatrices, phases: Tensor, root_powers: Tensor, stops: Tensor | None = None
    ) -> Tensor:
        """Return ``phases`` [B, L, N] after all rounds, or after a drop's ``stops`` [B].

        A gradient through all rounds is chaotic, so a drop trains only its last round's weights.
        """
        with torch.no_grad():
            after, before = stack.around_layer(phases, phases.shape[1] - 1)
        last_layer = phases[:, -1]
        step = torch.zeros_like(last_layer)
        rounds_left = torch.full_like(last_layer[:, :1], len(self.weights))
        if stops is not None:
            rounds_left = rounds_left.minimum(stops[:, None])
        for log_damping, log_share, momentum in _WEIGHT_SCALE * self.weights:
            derivative = _derivative(stack, after, before, last_layer, root_powers)
            gradient = (derivative * stack.log_derivative(last_layer.detach())).real
            # Without damping this is −arg d, the δ that maximises Re(d·e^jδ).
            best_turn = gradient.atan2(derivative.real + log_damping.exp())
            step = log_share.exp() * best_turn + momentum * step.detach()
            # A drop's last round passes the gradient on, earlier ones do not, and later ones add 0.
            in_earlier_round = step.detach().where(rounds_left > 1, 0)
            last_layer = last_layer + step.where(rounds_left == 1, in_earlier_round)
            rounds_left = rounds_left - 1
        return torch.cat([phases[:, :-1], last_layer[:, None]], 1)


@torch.no_grad()
def _derivative(
    stack: StackMatrices, after: Tensor, before: Tensor, phases: Tensor, root_powers: Tensor
) -> Tensor:
    """Return each last-layer atom's d [B, N], of mean power 1: turning by δ adds Re(d·(e^jδ − 1)).

    H = ``after`` · diag(shifts of ``phases``) · ``before``, plus any direct link.
    """
    waves = stack.shifts(phases)[..., None] * before
    channel = after @ waves
    if stack.direct is not None:
        channel = channel + stack.direct[:, : after.shape[1]]
    link = Digital(SumRate(torch.ones_like(root_powers)))
    _, of_channel, _ = link.derivatives(channel, root_powers.detach())
    derivative = (after * (of_channel @ waves.mT)).sum(1)
    return _of_unit_power(derivative, 1)


def _of_unit_power(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    return values * tiny(power(values).mean(dim, keepdim=True)).rsqrt()


def _linear(inputs: int, outputs: int) -> nn.Module:
    """Return an uninitialised linear layer, which leaves torch's generator alone."""
    return nn.utils.skip_init(nn.Linear, inputs, outputs, dtype=torch.float32)


def _residual_block(width: int) -> nn.Module:
    norm = nn.LayerNorm(width)
    return nn.Sequential(norm, _linear(width, width), nn.SiLU(), _linear(width, width))


class Network(nn.Module):
    """From the users' channels to phases and powers, on one learned layout.

    A residual MLP sets the inner layers. For the last layer it gives a K×M mix of the users'
    zero-forcing beams and the incident fields, which is the form that optimal phases take. Some
    ``rounds`` of refocusing follow. All drops share the layout, so solvers that start here keep the
    shared matrices that make them fast.

    With ``width`` 0 the network ignores its input, and is one design for all drops.
    """

    def __init__(self, config: Config, width: int, depth: int, rounds: int = 0) -> None:
        super().__init__()
        self.config = config
        self.width = width
        self.depth = depth
        self.rounds = rounds
        users = config.system.users
        surface = config.surface
        # Of the outputs: a phasor for each atom, the complex K×M mix, and the users' powers
        self.sizes = [2 * surface.layers * surface.atoms, 2 * users * config.system.antennas, users]
        self.layout = nn.Parameter(start_layout(config, torch.device("cpu"), torch.float32))
        self.common = nn.Parameter(torch.zeros(sum(self.sizes)))  # added to the outputs
        if width:
            # For each user: its complex row and its complex beam over the atoms, and its level
            self.entry = _linear(users * (4 * surface.atoms + 1), width)
            self.blocks = nn.ModuleList(_residual_block(width) for _ in range(depth))
            self.exit = nn.Sequential(nn.LayerNorm(width), _linear(width, sum(self.sizes)))
        self.refocusing = Refocusing(rounds) if rounds else None
        self.float()  # whatever torch's default precision is

    @torch.no_grad()
    def initialise(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        self.common[: -self.sizes[2]].normal_(generator=generator)
        for name, module in self.named_modules():
            if isinstance(module, nn.Linear):
                limit = module.in_features**-0.5 * (0.1 if name.startswith("exit") else 1)
                module.weight.uniform_(-limit, limit, generator=generator)
                module.bias.zero_()

    @torch.no_grad()
    def begin_at(self, points: Tensor, phases: Tensor) -> None:
        """Set the layout to ``points`` [1, L, N, 3], and the inner ``phases`` [1, L, N]."""
        self.layout.copy_(points)
        shifts = self.common[: self.sizes[0]].view(*phases.shape[1:], 2)
        # With hidden layers, the last layer's phases follow the drop.
        layers = len(shifts) - 1 if self.width else len(shifts)
        shifts[:layers] = _INITIAL_MODULUS * torch.view_as_real(phasor(phases[0, :layers]))

    def forward(self, stack: StackMatrices, stops: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return phases [B, L, N] and the roots of the users' powers [B, K], for a float32 stack.

        With fewer users than the network was made for, the rest get a zero channel. For training,
        ``stops`` [B] ends each drop's refocusing early.
        """
        given_users = stack.users.shape[1]
        absent_users = self.config.system.users - given_users
        padded = torch.nn.functional.pad(stack.users, (0, 0, 0, absent_users))
        phases, root_powers = self._for_all_users(stack.replace(users=padded))
        root_powers = root_powers[:, :given_users]
        if stack.direct is None:
            root_powers = root_powers.where(audible(stack.users), 0)
        if self.refocusing is not None:
            phases = self.refocusing(stack, phases, root_powers, stops)
        return phases, root_powers

    def _for_all_users(self, stack: StackMatrices) -> tuple[Tensor, Tensor]:
        drops, users, atoms = stack.users.shape
        output = self.common.expand(drops, -1)
        if not self.width:
            shifts = output[:, : self.sizes[0]].unflatten(1, (-1, atoms, 2))
            phases = shifts[..., 1].atan2(shifts[..., 0])
            equal_powers = torch.ones_like(output[:, -users:])
            return phases, equal_powers

        rows, levels, order = self._canonical(stack.users.detach())
        beams = solve(plus_identity(rows @ rows.mH, _REGULARISATION * atoms), rows)
        beams = _of_unit_power(beams, -1)
        features = [torch.view_as_real(rows).flatten(1), torch.view_as_real(beams).flatten(1)]
        hidden = self.entry(torch.cat([*features, levels], 1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        shifts, mix, power_logits = (output + self.exit(hidden)).split(self.sizes, 1)

        shifts = shifts.unflatten(1, (-1, atoms, 2))
        phases = _with_matched_last_layer(stack, shifts, mix.unflatten(1, (users, -1, 2)), beams)
        if self.config.system.precoding == "per-antenna":  # Free powers would collapse to one user.
            return phases, torch.ones_like(levels)
        sorted_root_powers = (_POWER_SCALE * power_logits).softmax(1).sqrt()
        return phases, torch.empty_like(levels).scatter(1, order, sorted_root_powers)

    def _canonical(self, users: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the users' channels [B, K, N] in a form that ignores their order and phases.

        That is: rows of unit power without their common phases, the logarithms of their powers
        about the mean, both sorted by bearing, and that order.
        """
        strengths = tiny(power(users).mean(-1))
        present = audible(users)
        bearings, common_phases = self._line_of_sight(users * strengths.rsqrt()[..., None])
        rows = users * (strengths.rsqrt() * phasor(-common_phases))[..., None]
        count = present.sum(1, keepdim=True).clamp_min(1)
        mean_level = strengths.log().where(present, 0).sum(1, keepdim=True) / count
        levels = (strengths.log() - mean_level).where(present, 0)

        # The levels break ties, and absent users come last.
        order = (bearings + 1e-3 * levels).where(present, torch.inf).argsort(1)
        if self.config.system.precoding == "per-antenna":  # User k is tied to antenna k.
            order = torch.arange(order.shape[1], device=users.device).expand_as(order)
        return rows.take_along_dim(order[..., None], 1), levels.gather(1, order), order

    def _line_of_sight(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return each user's mean phase step from column to column, and its phase at the centre."""
        surface = self.config.surface
        table = rows.unflatten(-1, (surface.rows, surface.columns))
        if surface.columns == 1:
            table = table.mT
        between_neighbours = table[..., 1:] * table[..., :-1].conj()
        step = between_neighbours.sum((-2, -1)).angle()
        columns = table.shape[-1]
        from_centre = torch.arange(columns, device=rows.device).float() - (columns - 1) / 2
        without_slope = table * phasor(-step[..., None, None] * from_centre)
        return step, without_slope.sum((-2, -1)).angle()


def _with_matched_last_layer(
    stack: StackMatrices, shifts: Tensor, mix: Tensor, beams: Tensor
) -> Tensor:
    """Return the phases [B, L, N] of the phasors ``shifts`` [B, L, N, 2].

    The last layer's get a term that matches the incident fields to the ``mix`` [B, K, M, 2] of the
    users' ``beams`` [B, K, N].
    """
    phases = shifts[..., 1].atan2(shifts[..., 0])
    _, incident = stack.around_layer(phases, phases.shape[1] - 1)
    incident = _of_unit_power(incident.mT, (1, 2))  # [B, M, N]
    mixed_beams = torch.complex(mix[..., 0], mix[..., 1]).mT @ beams
    match = (mixed_beams * incident).sum(1)
    real = shifts[:, -1, :, 0] + match.real
    imaginary = shifts[:, -1, :, 1] - match.imag
    return torch.cat([phases[:, :-1], imaginary.atan2(real)[:, None]], 1)
