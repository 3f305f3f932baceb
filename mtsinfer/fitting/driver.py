"""Runs a LightningModule quietly and to its end, and leaves the caller's process as it found it."""

import inspect
import itertools
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm.auto import tqdm

from mtsinfer.errors import InputError
from mtsinfer.running.external import ending_programs_on_sigterm
from mtsinfer.seeding import let_others_in, taking_turns, use_device

_OWN_STEPS = "a fit takes its own optimizer steps"
_NO_ANSWER = "a part of a fit is no answer. For a quick trial, lower the budget"
# Options that are refused unless they have one of these values, and why.
_FIXED: dict[str, tuple[tuple[Any, ...], str]] = {
    "fast_dev_run": ((False,), _NO_ANSWER),
    "overfit_batches": ((0,), _NO_ANSWER),
    "accumulate_grad_batches": ((1,), _OWN_STEPS),
    "gradient_clip_val": ((None, 0), _OWN_STEPS),
}


class StoppedError(InputError):
    """A limit or a callback of the Trainer ended a fit early, so it has no result."""


class Driver:
    """Holds a fit's Trainer options, its logger and its one progress bar.

    Args:
        trainer: keyword arguments for ``lightning.Trainer``, such as ``accelerator`` or ``logger``.
        output_dir: where the default CSV logger writes. Without it nothing is logged.
        progress: whether to show the bar; None shows it on a terminal only.
    """

    def __init__(
        self,
        trainer: Mapping[str, Any] | None = None,
        output_dir: Path | None = None,
        progress: bool | None = None,
    ) -> None:
        logger: Logger | bool = False if output_dir is None else CSVLogger(output_dir, name="logs")
        self._options: dict[str, Any] = {
            "logger": logger,
            "devices": 1,
            "log_every_n_steps": 1,
            "enable_checkpointing": False,
            "enable_model_summary": False,
            "enable_progress_bar": False,
            **(trainer or {}),
        }
        self._progress = progress
        _check_options(self._options)
        with _contained():
            try:
                trial = self._new_trainer()
            except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
                raise InputError(f"The trainer options cannot be used: {error}") from None
        if trial.precision not in ("32-true", "64-true"):
            raise InputError(f"precision={trial.precision!r} is too coarse for a density. Use 32 or 64.")
        if not isinstance(trial.strategy, SingleDeviceStrategy) or trial.num_nodes > 1:
            raise InputError(
                "A fit trains on one device, in this process. Set devices=1, leave out strategy and "
                "num_nodes, and use workers= for the simulator."
            )
        use_device(trial.strategy.root_device)

    def bar(self, total: int, unit: str, initial: int = 0) -> tqdm:
        hidden = None if self._progress is None else not self._progress
        # Without smoothing, the time left allows for the training between the simulations.
        return tqdm(
            total=total,
            initial=initial,
            unit=unit,
            disable=hidden,
            leave=False,
            dynamic_ncols=True,
            smoothing=0,
        )

    def run(self, module: LightningModule) -> None:
        """Call ``module.training_step(index)`` until its ``on_train_batch_start`` returns -1.

        Raises:
            StoppedError: if the Trainer stopped sooner. The module's ``on_train_end`` has then not run.
        """
        # Lightning would otherwise put SIGTERM off until the step ends, which may take hours.
        with _contained(), ending_programs_on_sigterm(), torch.enable_grad(), _Finish(module) as finish:
            try:
                self._new_trainer(finish).fit(module, train_dataloaders=_Steps())
            except SystemExit as stop:
                # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel, and SIGTERM into
                # one that would pass for success.
                if isinstance(stop.__context__, KeyboardInterrupt) or not stop.code:
                    raise KeyboardInterrupt from None
                raise
            except MisconfigurationException as error:
                raise InputError(f"The trainer options cannot be used: {error}") from error
            finish.require()

    def _new_trainer(self, *callbacks: Callback) -> Trainer:
        plugins = _listed(self._options.get("plugins"))
        if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
            # Naming the environment stops Lightning from taking a Slurm job for distributed training.
            plugins.append(LightningEnvironment())
        # A fit is one epoch, which the module ends. Any allowance of epochs holds it.
        own = {"max_epochs": 1, "plugins": plugins}
        own["callbacks"] = [*_listed(self._options.get("callbacks")), *callbacks]
        return Trainer(**(self._options | own))


def _check_options(options: Mapping[str, Any]) -> None:
    for name in sorted(set(options) - set(inspect.signature(Trainer).parameters)):
        raise InputError(f"lightning.Trainer has no option {name!r}. Remove it from trainer.")
    reasons = {name: why for name, (fine, why) in _FIXED.items() if options.get(name, fine[0]) not in fine}
    for name in ("max_epochs", "max_steps", "limit_train_batches"):
        limit = options.get(name)
        if limit == 0 or (isinstance(limit, float) and 0 < limit < 1):
            reasons[name] = _NO_ANSWER
    if options.get("min_epochs") not in (None, 0, 1):
        reasons["min_epochs"] = "a fit is one epoch, whose length the budget sets"
    for name, reason in reasons.items():
        raise InputError(f"Remove the trainer's {name}={options[name]!r}: {reason}.")


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


class _Steps:
    def __iter__(self) -> Iterator[int]:
        return itertools.count()


class _Finish(Callback):
    """Sees whether training ended because the module asked. Only the hook's own answer tells that."""

    def __init__(self, module: LightningModule) -> None:
        self._module, self._hook, self._asked = module, module.on_train_batch_start, False

    def __enter__(self) -> "_Finish":
        def hook(batch: Any, batch_idx: int) -> int | None:
            answer = self._hook(batch, batch_idx)
            self._asked = answer == -1
            return answer

        vars(self._module)["on_train_batch_start"] = hook
        return self

    def __exit__(self, *_: object) -> None:
        del vars(self._module)["on_train_batch_start"]

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Lightning counts only the steps of torch optimizers, which a recursion does not have.
        if 0 <= trainer.max_steps <= batch_idx:
            self.require()
        let_others_in()
        torch.set_num_threads(1)  # Another thread's fit may have ended meanwhile.

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.require()

    def require(self) -> None:
        if not self._asked:
            raise StoppedError(
                "The Trainer stopped before the fit had finished, so there is no result. Lift its max_time, "
                "max_steps or limit_train_batches, or remove the callback that stopped it. A run with an "
                "output_dir goes on with resume=True."
            )


class _TorchSettings(NamedTuple):
    threads: int
    dtype: torch.dtype
    deterministic: bool
    only_warns: bool
    benchmark: bool

    @classmethod
    def read(cls) -> "_TorchSettings":
        return cls(
            torch.get_num_threads(),
            torch.get_default_dtype(),
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
            torch.backends.cudnn.benchmark,
        )

    def apply(self) -> None:
        torch.set_num_threads(self.threads)
        torch.set_default_dtype(self.dtype)
        torch.backends.cudnn.benchmark = self.benchmark
        # Setting this imports torch's compiler.
        if self != self.read():
            torch.use_deterministic_algorithms(self.deterministic, warn_only=self.only_warns)


class _Quiet:
    """What is changed for the whole process: the first fit to begin saves it, and the last restores it."""

    callers: _TorchSettings | None = None
    _fits, _undo = 0, ExitStack()

    @classmethod
    def begin(cls) -> _TorchSettings:
        cls._fits += 1
        if cls.callers is None:
            cls.callers = _TorchSettings.read()
            cls._undo.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", module=r"lightning\.")
            for logger in (logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")):
                cls._undo.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.ERROR)
        return cls.callers

    @classmethod
    def end(cls) -> None:
        cls._fits -= 1
        if not cls._fits:
            cls.callers = None
            cls._undo.close()


@contextmanager
def _contained() -> Iterator[None]:
    on_interrupt = signal.getsignal(signal.SIGINT)
    with taking_turns():
        callers = _Quiet.begin()
        try:
            # The operations are so small that threads mostly wait for each other, at times for minutes.
            torch.set_num_threads(1)
            yield
        finally:
            callers.apply()
            _Quiet.end()
            if on_interrupt is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, on_interrupt)
