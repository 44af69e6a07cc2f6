"""The network behind learned initialisations."""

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

        A gradient through all rounds is chaotic, so a drop's reaches only the weights of its last.
        """
        with torch.no_grad():
            after, before = stack.around_layer(phases, phases.shape[1] - 1)
            direct = 0 if stack.direct is None else stack.direct[:, : after.shape[1]]
        link = Digital(SumRate(torch.ones_like(root_powers)))
        last, step = phases[:, -1], torch.zeros_like(phases[:, -1])
        left = torch.full_like(last[:, :1], len(self.weights))
        left = left if stops is None else left.minimum(stops[:, None])
        for damping, share, momentum in _WEIGHT_SCALE * self.weights:
            with torch.no_grad():
                waves = stack.shifts(last)[..., None] * before
                upstream = link.derivatives(after @ waves + direct, root_powers.detach())[1]
                derivative = (after * (upstream @ waves.mT)).sum(1)
                derivative = derivative * tiny(power(derivative).mean(1, keepdim=True)).rsqrt()
                gradient = (derivative * stack.log_derivative(last)).real
            angle = gradient.atan2(derivative.real + damping.exp())
            step = share.exp() * angle + momentum * step.detach()
            last, left = last + step.where(left == 1, step.detach() * (left > 1)), left - 1
        return torch.cat([phases[:, :-1], last[:, None]], 1)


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
        self.config, self.width, self.depth, self.rounds = config, width, depth, rounds
        users, surface = config.system.users, config.surface
        self.sizes = [2 * surface.layers * surface.atoms, 2 * users * config.system.antennas, users]
        self.layout = nn.Parameter(start_layout(config, torch.device("cpu"), torch.float32))
        self.common = nn.Parameter(torch.zeros(sum(self.sizes)))
        if width:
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
        count = len(shifts) - bool(self.width)
        shifts[:count] = _INITIAL_MODULUS * torch.view_as_real(phasor(phases[0, :count]))

    def _canonical(self, users: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return unit-power rows without common phases, log strengths, and the bearing order."""
        surface = self.config.surface
        strength, present = tiny(power(users).mean(-1)), audible(users)
        table = (users * strength.rsqrt()[..., None]).unflatten(-1, (surface.rows, surface.columns))
        if surface.columns == 1:
            table = table.mT
        bearing = (table[..., 1:] * table[..., :-1].conj()).sum((-2, -1)).angle()
        columns = table.shape[-1]
        place = torch.arange(columns, device=users.device).float() - (columns - 1) / 2
        common = (table * phasor(-bearing[..., None, None] * place)).sum((-2, -1)).angle()
        rows = users * (strength.rsqrt() * phasor(-common))[..., None]
        count = present.sum(1, keepdim=True).clamp_min(1)
        mean = (strength.log() * present).sum(1, keepdim=True) / count
        level = (strength.log() - mean) * present
        order = (bearing + 1e-3 * level).where(present, torch.inf).argsort(1)
        if self.config.system.precoding == "per-antenna":  # user k is tied to antenna k
            order = torch.arange(order.shape[1], device=users.device).expand_as(order)
        return rows.take_along_dim(order[..., None], 1), level.gather(1, order), order

    def forward(self, stack: StackMatrices, stops: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return phases [B, L, N] and the roots of the users' powers [B, K], for a float32 stack.

        Fewer users than it was made for are padded with ones that have no channel. For training,
        ``stops`` [B] ends each drop's refocusing early.
        """
        given, users = stack.users.shape[1], self.config.system.users
        padded = torch.nn.functional.pad(stack.users, (0, 0, 0, users - given))
        phases, root_powers = self._for_all(stack.replace(users=padded))
        received = audible(stack.users) | (stack.direct is not None)
        root_powers = root_powers[:, :given] * received
        if self.refocusing is not None:
            phases = self.refocusing(stack, phases, root_powers, stops)
        return phases, root_powers

    def _for_all(self, stack: StackMatrices) -> tuple[Tensor, Tensor]:
        drops, users, atoms = stack.users.shape
        output = self.common.expand(drops, -1)
        if not self.width:
            shifts = output[:, : self.sizes[0]].unflatten(1, (-1, atoms, 2))
            return shifts[..., 1].atan2(shifts[..., 0]), torch.ones_like(output[:, -users:])

        rows, level, order = self._canonical(stack.users.detach())
        beams = solve(plus_identity(rows @ rows.mH, 0.01 * atoms), rows)
        beams = beams * tiny(power(beams).mean(-1, keepdim=True)).rsqrt()
        features = [torch.view_as_real(x).flatten(1) for x in (rows, beams)]
        hidden = self.entry(torch.cat([*features, level], 1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        shifts, mix, powers = (output + self.exit(hidden)).split(self.sizes, 1)
        shifts, mix = shifts.unflatten(1, (-1, atoms, 2)), mix.unflatten(1, (users, -1, 2))

        phases = shifts[..., 1].atan2(shifts[..., 0])
        incident = stack.around_layer(phases, phases.shape[1] - 1)[1].mT
        incident = incident * tiny(power(incident).mean((1, 2), keepdim=True)).rsqrt()
        match = ((torch.complex(mix[..., 0], mix[..., 1]).mT @ beams) * incident).sum(1)
        last = (shifts[:, -1, :, 1] - match.imag).atan2(shifts[:, -1, :, 0] + match.real)
        root_powers = torch.empty_like(level).scatter(1, order, (0.2 * powers).softmax(1).sqrt())
        if self.config.system.precoding == "per-antenna":  # free powers would collapse to one user
            root_powers = torch.ones_like(root_powers)
        return torch.cat([phases[:, :-1], last[:, None]], 1), root_powers
