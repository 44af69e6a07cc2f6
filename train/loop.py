"""The one training loop, with validation, checkpoints and resuming.

- The ``Learner`` is the network with its loss, and a *scenario* is one of the ``configs``.
- The *record* is a dict of the training's settings and results so far, saved in each checkpoint.
- The *rivals* need no training: the start ``search``, and the method ``joint``.
- A *careful* step finds the drops whose gradient is not finite, and leaves out only those. Any
  other step that meets such a drop is *lost*: none of its drops count.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from torchfsim.caller import usual_modes
from torchfsim.cli.terminal import say
from torchfsim.config import Config
from torchfsim.devices import made_current, resolve_device
from torchfsim.errors import InputError, RunError, warn
from torchfsim.files.formats.checkpoints import Checkpoint
from torchfsim.files.formats.config_files import differences
from torchfsim.kernels import switch
from torchfsim.solvers.starts import seen_drops

from . import record as records
from .drops import FreshDrops, StoredDrops
from .folder import TrainingFolder, load_moments
from .gradient import batch_sums
from .learner import Learner
from .record import Record
from .validation import RIVALS, Validation, labels, mean_of_means, rival_results

Progress = Callable[[int, int], None]  # steps done, and steps in all
_LOG_EVERY = 50  # steps; between those and validations, the host does not wait for a GPU
_LARGEST_GRADIENT = 1.0  # in norm; a few drops have far larger ones than the rest
_LEVEL_POINTS = 20  # along a rival's horizontal line in TensorBoard
_WARM_UP = 0.02  # the share of the steps over which the step size rises
_COOL_DOWN = 0.8  # and the last share, over which it falls to zero


def run_training(
    learner: Learner, configs: list[Config], out: Path, progress: Progress | None, details: Record
) -> Record:
    """Train in ``out``, or go on there. The network ends with its best weights.

    ``details`` are added to the record of a new training.
    """
    _warn_of_unused_settings(learner, configs)
    device = resolve_device(configs[0].run.device)
    with contextlib.ExitStack() as stack:
        for mode in (usual_modes, torch.enable_grad):
            stack.enter_context(mode())
        stack.enter_context(switch.off_if_never(configs[0].run.compile))
        stack.enter_context(made_current(device))
        kind = StoredDrops if learner.training.runs else FreshDrops
        source = kind(configs, learner.training, device)
        learner.network.to(device)
        folder = stack.enter_context(TrainingFolder(out))
        loop = _Loop(learner, configs, source, folder, details)
        loop.run(progress)
    for line in records.closing_lines(loop.record):
        say(line)
    return loop.record


def _warn_of_unused_settings(learner: Learner, configs: list[Config]) -> None:
    for config in configs:
        solver = config.solver
        if solver.init != "random":
            warn(f"solver.init = {solver.init} has no effect on training")
        other_aims = {
            "solver.objective": solver.objective != "sum-rate",
            "solver.csi": solver.csi != "trusted",
            "system.min_rate": config.system.min_rate > 0,
        }
        for name, in_use in other_aims.items():
            if in_use and learner.loss is None:
                warn(f"{name} has no effect on training, which maximises the plain sum rate")


def _step_size_share(step: int, steps: int) -> float:
    done = step / steps
    return min(1, 0.05 + done / _WARM_UP, (1 - done) / _COOL_DOWN)


@contextlib.contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Within, dropout and the like follow the ``seed``, so that a resumed training repeats."""
    generators = [torch.default_generator]
    if device.type == "cuda":
        generators += torch.cuda.default_generators[device.index :][:1]
    with contextlib.ExitStack() as stack:
        for generator in generators:
            stack.callback(generator.set_state, generator.get_state())
            generator.manual_seed(seed)
        yield


class _Loop:
    """Creating it begins a training, or resumes the folder's."""

    def __init__(
        self,
        learner: Learner,
        configs: list[Config],
        source: FreshDrops | StoredDrops,
        folder: TrainingFolder,
        details: Record,
    ) -> None:
        self.learner = learner
        self.training = learner.training
        self.source = source
        self.folder = folder
        self.seed = configs[0].run.seed
        self.scenarios = source.validation()  # the validation drops of each
        self.device = self.scenarios[0].true.device

        settings = records.identifying_settings(learner, configs, source.signatures)
        code = learner.code_digest()
        last = folder.last_checkpoint()
        if last is None:
            self.record = records.new_record(settings, details | {"code": code})
            learner.begin(self.scenarios[0])
        else:
            self.record = records.new_record(settings, details) | last.training
            self._resume(last, settings, code)
        self.record.setdefault("scenarios", [{"label": label} for label in labels(configs)])
        # Note the stored drops in the network, so that a later solve of them can warn.
        seen_drops.mark(learner.network, source.signatures)

        groups = learner.parameter_groups()
        self.peak_step_sizes = [group["lr"] for group in groups]
        weights = [weight for group in groups for weight in group["params"]]
        self.weights = [weight for weight in weights if weight.requires_grad]
        self.optimiser = torch.optim.Adam(groups, fused=not any(map(torch.is_complex, weights)))
        if last is not None:
            load_moments(self.optimiser, last)
        self._clear_window()

    def _resume(self, last: Checkpoint, settings: Record, code: str | None) -> None:
        """Refuse another training's folder. Only the number of steps may differ."""
        place = self.folder.path
        theirs = last.training["settings"]
        # A training of an earlier release did not record all of them.
        compared = [key for key in settings if key in theirs and key != "train.steps"]
        changed = differences(
            *({key: side[key] for key in compared} for side in (theirs, settings))
        )
        if changed:
            raise InputError(f"{place} holds another training ({changed}); choose another --out")
        self.learner.load(self.folder.last, last)
        seen_drops.mark(self.learner.network, last.seen)
        self.record["settings"] = settings
        if code != self.record.get("code"):
            warn(
                f"the network's code or the loss differs from that which began {place}, or data "
                "that they refer to do. It goes on from its weights; a new folder begins anew"
            )
        if self.record["step"] > self.training.steps:
            warn(f"{place} has taken {self.record['step']} steps already, more than train.steps")

    def run(self, progress: Progress | None) -> None:
        record = self.record
        steps = self.training.steps
        self._open()
        clock = time.perf_counter()
        while record["step"] < steps:
            self._step()
            step = record["step"]
            validates = step % self.training.validate_every == 0 or step == steps
            if validates or step % _LOG_EVERY == 0 or self._is_hopeless():
                self._log()
            if validates:
                validation = self._validate()
                self._log_validation(validation)
                record["seconds"] += time.perf_counter() - clock
                clock = time.perf_counter()
                self._save(validation)
            if progress:
                progress(step, steps)
        best = self.folder.best_checkpoint()
        assert best is not None
        self.learner.load(self.folder.best, best)
        self.learner.network.eval()

    def _open(self) -> None:
        """Judge the first weights and the rivals, unless the folder has all that already."""
        record = self.record
        best_is_gone = record["best_rate"] is not None and self.folder.best_checkpoint() is None
        if best_is_gone:
            if record.get("best_step") != record["step"]:
                warn(
                    f"{self.folder.best} is missing or damaged. It had {record['best_rate']:.2f} "
                    f"bit/s/Hz; the last weights, with {record['validation_rate']:.2f}, replace it"
                )
            record["best_rate"] = None
        if record["best_rate"] is None or "search_rate" not in record:
            if record["step"] == 0:
                self._validate()  # a warm-up, so that the next one's time leaves out any compiling
            validation = self._validate()
            if record["step"] == 0:
                self._note("untrained", validation.rates, validation.seconds_per_drop)
                record["untrained_loss"] = validation.loss
            for name in RIVALS:
                if f"{name}_rate" not in record:
                    say(f"solving the validation drops by {name}, to compare with")
                    rates, seconds = rival_results(name, self.scenarios, validation)
                    self._note(name, rates, seconds if name == "search" else None)
            # The last checkpoint marks the folder as a training's, so it comes before the best.
            self.folder.save_last(self.learner.network, record, self.optimiser)
            self._save(validation)
            self._log_validation(validation)
        record.setdefault("untrained_rate", None)
        # With only its two ends, TensorBoard would take a level line for outliers, and hide it.
        end = max(self.training.steps, record["step"])
        steps = sorted({end * point // _LEVEL_POINTS for point in range(_LEVEL_POINTS + 1)})
        for name in RIVALS:
            levels = self._rate_tags(record[f"{name}_rate"], self._by_scenario(name))
            for step in steps:
                self.folder.log(levels, step, run=name)

    def _note(self, name: str, rates: list[torch.Tensor], seconds_per_drop: float | None) -> None:
        self.record[f"{name}_rate"] = mean_of_means(rates)
        self.record[f"{name}_seconds_per_drop"] = seconds_per_drop
        for entry, each in zip(self.record["scenarios"], rates, strict=True):
            entry[f"{name}_rate"] = float(each.nanmean())

    def _by_scenario(self, name: str) -> list[float]:
        return [entry[f"{name}_rate"] for entry in self.record["scenarios"]]

    def _rate_tags(self, mean: float, rates: list[float]) -> dict[str, float]:
        tags = {"validation/sum_rate": mean}
        if len(rates) > 1:
            for entry, rate in zip(self.record["scenarios"], rates, strict=True):
                tags[f"validation/sum_rate {entry['label']}"] = rate
        return tags

    # One step

    @property
    def _is_careful(self) -> bool:
        """Whether each step looks for NaN. That stalls a GPU, so there only after a lost step."""
        return self.device.type == "cpu" or self.record.get("lost_steps", 0) > 0

    def _step(self) -> None:
        step = self.record["step"]
        share = _step_size_share(step, self.training.steps)
        for group, peak in zip(self.optimiser.param_groups, self.peak_step_sizes, strict=True):
            group["lr"] = peak * share
        self.learner.network.train()
        drops = self.source.batch(step)
        with _seeded((self.seed + step * 2**32) % 2**63, self.device):
            sums = batch_sums(self.learner, self.weights, drops, careful=self._is_careful)
        counted = sums.drops.clamp_min(1)
        for weight, gradient in zip(self.weights, sums.gradients, strict=True):
            weight.grad = gradient / counted
        torch.nn.utils.clip_grad_norm_(self.weights, _LARGEST_GRADIENT)
        self.optimiser.step()
        self.optimiser.zero_grad()
        self.learner.after_step(self.optimiser)

        self.record["step"] = step + 1
        self._offered += len(drops)
        self._counted += sums.drops
        self._loss += sums.loss
        self._lost_steps += sums.is_finite.logical_not()

    def _clear_window(self) -> None:
        """Begin the sums of the steps until the next log."""
        self._offered = 0
        self._counted = torch.zeros((), dtype=torch.long, device=self.device)
        self._lost_steps = torch.zeros_like(self._counted)
        self._loss = torch.zeros((), dtype=torch.float64, device=self.device)

    def _is_hopeless(self) -> bool:
        """Whether most drops since the last log have failed. Only careful steps look so early."""
        return self._is_careful and self._offered >= 32 and 2 * int(self._counted) < self._offered

    def _log(self) -> None:
        record = self.record
        counted = int(self._counted)
        left_out = self._offered - counted
        record["left_out_drops"] += left_out
        values = {"train/left_out_drops": float(record["left_out_drops"])}
        values["train/learning_rate"] = self.optimiser.param_groups[0]["lr"]
        if counted:
            values["train/loss"] = float(self._loss) / counted
            if self.learner.loss is None and not self.training.regression:
                values["train/sum_rate"] = -values["train/loss"]
        self.folder.log(values, record["step"])
        if not self._is_careful and (lost := int(self._lost_steps)):
            record["lost_steps"] = lost  # The careful steps will show how many drops are at fault.
        elif left_out > counted:
            raise RunError(self._why_it_stops(left_out, self._offered, "training"))
        self._clear_window()

    def _why_it_stops(self, failed: int, drops: int, kind: str) -> str:
        step = self.record["step"]
        causes = "Look for a division by zero, a root or an angle of zero, or an overflow in "
        causes += "single precision, in the network and in the loss"
        causes += "; or lower train.learning_rate" if step > 1 else ""
        return (
            f"at step {step}, {failed} of {drops} {kind} drops have a loss or a gradient that is "
            f"not finite, so the training stops. {causes}"
        )

    # Validation

    def _validate(self) -> Validation:
        with _seeded(self.seed % 2**63, self.device):
            validation = Validation.of(self.learner, self.scenarios)
        for losses in validation.losses:
            failed = int(losses.isnan().sum())
            if 2 * failed > len(losses):
                raise RunError(self._why_it_stops(failed, len(losses), "validation"))
        return validation

    def _log_validation(self, validation: Validation) -> None:
        rates = [float(each.nanmean()) for each in validation.rates]
        values = self._rate_tags(validation.rate, rates)
        values["validation/loss"] = validation.loss
        values["validation/left_out_drops"] = validation.left_out
        self.folder.log(values, self.record["step"])

    def _save(self, validation: Validation) -> None:
        self.record["validation_rate"] = validation.rate
        if records.is_best(self.record, validation):
            records.note_best(self.record, validation)
            self.folder.save_best(self.learner.network, self.record)
        self.folder.save_last(self.learner.network, self.record, self.optimiser)
