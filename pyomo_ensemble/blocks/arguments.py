"""A stage's arguments, checked."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData

from pyomo_ensemble.blocks.ensemble import Ensemble
from pyomo_ensemble.blocks.replay import Replay, turned_curve
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Block, Expression, UserRule
from pyomo_ensemble.controls.base import ControlShape
from pyomo_ensemble.controls.phase import Phase
from pyomo_ensemble.controls.waveform import Part, Waveform
from pyomo_ensemble.spectral.schemes import Relaxed, Scheme
from pyomo_ensemble.systems.system import System

SHORTEST = 1e-6  # of a free duration's upper limit, where the lower limit is 0


@dataclass
class Jump:
    """What `stage.then(rule)` gives: a start that follows from that stage's end."""

    stage: Block
    rule: UserRule


Amount: TypeAlias = float | Expression
Duration: TypeAlias = Amount | tuple[Amount, Amount]
ByState: TypeAlias = Mapping[str, object] | UserRule  # values by name, or a function of `s` that gives them
Start: TypeAlias = ByState | Block | Jump
Amplitude: TypeAlias = Amount | Mapping[str | tuple[str, ...], Amount]
Slew: TypeAlias = Amount | Mapping[str, Amount]


class HasWaveform(Protocol):
    """A solution, as a control to play or as a guess."""

    @property
    def waveform(self) -> Waveform: ...


Control: TypeAlias = ControlShape | Waveform | HasWaveform | Block | Replay
Guess: TypeAlias = Mapping[str, object] | Waveform | HasWaveform


@dataclass
class StageArguments:
    """`validate` rewrites the fields in place; `Any` marks those whose type depends on that or on others."""

    system: System
    ensemble: Block
    duration: Duration | None
    initial: Start
    final: ByState | None
    bounds: Any
    amplitude: Any
    control: Any
    segments: int | None
    order: int | None
    guess: Any
    slew: Any
    zero_ends: bool
    energy: Amount | None
    continuous: bool
    collocation: Scheme | Relaxed | None
    periodic: bool = False
    origin: float = 0.0  # the time at which a first stage starts
    path_bounds: dict[str, tuple[object, ...]] = field(
        default_factory=dict
    )  # no variable's bounds carry these
    previous: Block = None  # the stage that this one follows
    owner: Block = None  # the stage whose control this one shares
    replay: Replay | None = None  # how it changes that control

    @property
    def designed(self) -> bool:
        """Whether the stage has control variables of its own."""
        return isinstance(self.control, ControlShape) and bool(self.system.controls)

    @property
    def relaxed(self) -> bool:
        return isinstance(self.collocation, Relaxed)

    @property
    def norm_limits(self) -> dict[tuple[str, ...], Expression]:
        """The amplitude of each group of controls that has one."""
        if isinstance(self.amplitude, Mapping):
            return dict(self.amplitude)
        if self.amplitude is None or not self.system.controls:
            return {}
        return {self.system.controls: self.amplitude}

    def present_bounds(self, name: str) -> tuple[float, float]:
        """Infinite where a side is open."""
        low, high = self.bounds.get(name, (None, None))
        return -np.inf if low is None else pyo.value(low), np.inf if high is None else pyo.value(high)

    def control_limits(self) -> np.ndarray:
        """(low, high) by control, from its bounds and the amplitude."""
        peaks = {name: pyo.value(limit) for names, limit in self.norm_limits.items() for name in names}
        peak = np.array([peaks.get(name, np.inf) for name in self.system.controls])[:, None]
        sides = [self.present_bounds(name) for name in self.system.controls]
        return np.clip(np.reshape(sides, (-1, 2)), -peak, peak)

    def largest_states(self) -> np.ndarray:
        """A state that is bounded on both sides is no larger than its bounds."""
        return np.array([max(map(abs, self.present_bounds(name))) or np.inf for name in self.system.states])

    def guessed_waveform(self, where: str, name: str) -> Waveform | None:
        """The part of an earlier solution or waveform that guesses the stage of this name, if any."""
        waveform = self.guess
        if isinstance(waveform, Mapping):
            return None
        if not isinstance(waveform, Waveform):
            waveform = waveform.waveform_of(name) if name in waveform.stages else waveform.waveform
        waveform = waveform.stage(name) if name in waveform.stages else waveform
        if not set(self.system.controls) & set(waveform.names):
            raise ModelError(
                f"{where}: the guess has the controls {', '.join(waveform.names)}, and none of this system's."
            )
        return waveform

    def validate(self, where: str) -> None:
        if not isinstance(self.system, System):
            hint = " Call it, as in pe.systems.bloch()." if callable(self.system) else ""
            raise ModelError(f"{where}: the first argument is {self.system!r}. Give a System.{hint}")
        if self.ensemble is not None and not isinstance(self.ensemble, Ensemble):
            raise ModelError(
                f"{where}: ensemble is {self.ensemble!r}. Give an Ensemble, or none for one system."
            )
        if self.ensemble is not None and not self.ensemble.is_constructed():
            raise ModelError(
                f"{where}: its Ensemble is not on a model. Add it first: m.spins = pe.Ensemble(...)."
            )
        self.segments = inputs.optional_whole(f"{where}: segments", self.segments)
        self.order = inputs.optional_whole(f"{where}: order", self.order)
        self._validate_control(where)
        self._validate_guess(where)
        self._validate_duration(where)
        self._validate_bounds(where)
        self._validate_amplitude_and_energy(where)
        self._validate_slew(where)
        self._validate_start(where)
        self._validate_collocation(where)

    def _validate_control(self, where: str) -> None:
        """Also finds the owner of a shared control."""
        control = getattr(self.control, "waveform", self.control)
        if isinstance(control, Replay):
            control = self._replayed(where, control)
        self.control = control
        if isinstance(control, BlockData):
            self.owner = _owner_of_control(where, control, self.system.controls)
            earlier = control._arguments.replay
            self.replay = earlier if self.replay is None else self.replay.after(earlier)
        elif isinstance(control, Waveform):
            if missing := [name for name in self.system.controls if name not in control.names]:
                raise ModelError(
                    f"{where}: the waveform has no control {missing[0]!r}, only {', '.join(control.names)}. "
                    "Give the system's controls the same names."
                )
        elif control is not None and not isinstance(control, ControlShape):
            raise ModelError(
                f"{where}: control is {control!r}. Give Spline(), Steps(), Lagrange() or Phase(); None for a "
                "delay; a Waveform to play; or a stage whose control to share."
            )
        if isinstance(control, Phase) and (len(self.system.controls) != 2 or self.amplitude is None):
            raise ModelError(f"{where}: Phase() needs a system with two controls, and an amplitude.")
        if isinstance(control, Phase) and self.zero_ends:
            raise ModelError(
                f"{where}: a control of constant amplitude cannot end at zero. Leave out one of them."
            )

    def _replayed(self, where: str, replay: Replay) -> Block | Waveform | None:
        """The stage whose design it plays; or, of a stage that designs nothing, what that plays."""
        other = _arguments_of(f"{where}: control", replay.stage)
        if other.designed or other.owner is not None:
            self.replay = replay
            return replay.stage
        if self.duration is not None:
            raise ModelError(
                f"{where} replays Stage {replay.stage.name!r}, and so its duration. Leave duration out."
            )
        self.duration = replay.stage.duration
        if not isinstance(other.control, Waveform):
            return None
        names = other.system.controls
        phase = inputs.number(f"{where}: the phase of a given waveform", replay.phase)
        curve = turned_curve(
            other.control.curve(names),
            names,
            phase,
            inputs.number(f"{where}: the scale of a given waveform", replay.scale),
        )
        return Waveform(
            [Part("replay", names, other.control.duration, curve.reversed() if replay.reverse else curve)]
        )

    def _validate_guess(self, where: str) -> None:
        if self.guess is not None and not isinstance(self.guess, Mapping):
            if not (isinstance(self.guess, Waveform) or hasattr(type(self.guess), "waveform")):
                raise ModelError(
                    f"{where}: guess is {self.guess!r}. Give values by name, a Solution or a Waveform."
                )
        else:
            names = (*self.system.controls, "duration", *self.system.states, *self.system.algebraic)
            self.guess = inputs.by_name(f"{where}: guess", "control", self.guess, names)

    def _validate_duration(self, where: str) -> None:
        """Leaves a positive amount, or (low, high) for one that is free."""
        if self.owner is not None:
            self.duration = _shared_duration(where, self.duration, self.control, self.owner)
        elif self.duration is None:
            if not isinstance(self.control, Waveform):
                raise ModelError(f"{where} has no duration. Give a number, or (low, high) to leave it free.")
            if self.control.duration is None:
                raise ModelError(f"{where}: the waveform does not state its duration. Give one.")
            self.duration = self.control.duration
        elif isinstance(self.duration, tuple | list) or (
            isinstance(self.duration, np.ndarray) and self.duration.size > 1
        ):
            self.duration = _free_duration(where, self.duration)
        else:
            self.duration = inputs.positive(f"{where}: duration", self.duration)

    def _validate_bounds(self, where: str) -> None:
        """Leaves constant bounds in `bounds`, and the others in `path_bounds`."""
        system = self.system
        names = system.states + system.controls + system.algebraic
        bounds = inputs.by_name(f"{where}: bounds", "name", self.bounds, names, pairs=True)
        self.bounds = {}
        for name, pair in bounds.items():
            if isinstance(pair, tuple | list) and len(pair) == 2 and any(map(inputs.is_function, pair)):
                self.path_bounds[name] = tuple(side if inputs.is_function(side) else None for side in pair)
                pair = [None if inputs.is_function(side) else side for side in pair]
            self.bounds[name] = inputs.limits(f"{where}: the bound on {name}", pair)
            if name in system.algebraic:
                sides = zip(self.path_bounds.get(name, (None, None)), self.bounds.pop(name))
                self.path_bounds[name] = tuple(
                    constant if varying is None else varying for varying, constant in sides
                )

    def _validate_amplitude_and_energy(self, where: str) -> None:
        if isinstance(self.amplitude, Mapping):
            self._validate_drives(where)
        if self.amplitude is not None and not isinstance(self.amplitude, Mapping):
            self.amplitude = inputs.positive(f"{where}: amplitude", self.amplitude)
        if self.energy is not None and not isinstance(self.energy, Mapping):
            self.energy = inputs.positive(f"{where}: energy", self.energy)

    def _validate_slew(self, where: str) -> None:
        """Leaves the slews by tuple of names."""
        controls = self.system.controls
        if isinstance(self.slew, Mapping):
            rates = inputs.by_name(f"{where}: slew", "control", self.slew, controls)
            self.slew = {
                (name,): inputs.positive(f"{where}: the slew of {name}", v) for name, v in rates.items()
            }
            if isinstance(self.control, Phase):
                raise ModelError(f"{where}: with Phase(), give slew as one number for both controls.")
        elif self.slew is None:
            self.slew = {}
        else:
            self.slew = {controls: inputs.positive(f"{where}: slew", self.slew)}

    def _validate_drives(self, where: str) -> None:
        drives = {}
        seen = set[str]()
        for given, limit in self.amplitude.items():
            listed = dict.fromkeys(given if isinstance(given, tuple) else [given])
            names = tuple(inputs.by_name(f"{where}: amplitude", "control", listed, self.system.controls))
            if repeated := seen.intersection(names):
                name = next(iter(repeated))
                raise ModelError(f"{where}: amplitude has {name!r} in two drives. Use a path limit for one.")
            seen.update(names)
            drives[names] = inputs.positive(f"{where}: the amplitude of {', '.join(names)}", limit)
        whole = [limit for names, limit in drives.items() if len(names) == len(self.system.controls)]
        self.amplitude = whole[0] if whole else drives
        if isinstance(self.control, Phase) and not whole:
            raise ModelError(f"{where}: with Phase(), give amplitude as one number for both controls.")

    def _validate_start(self, where: str) -> None:
        """Also finds the previous stage, if there is one."""
        _refuse_stages_among_values(where, self.initial)
        if not isinstance(self.initial, BlockData | Jump):
            if self.continuous:
                raise ModelError(
                    f"{where}: continuous=True joins it to the stage before. Pass initial=<stage>."
                )
            return
        self.previous = self.initial.stage if isinstance(self.initial, Jump) else self.initial
        other = _arguments_of(f"{where}: initial", self.previous)
        both = f"{where} follows Stage {self.previous.name!r}"
        if other.ensemble is not self.ensemble:
            ours, theirs = ("none" if e is None else repr(e.name) for e in (self.ensemble, other.ensemble))
            raise ModelError(
                f"{both}, but their ensembles differ: {ours} and {theirs}. Give both the same one."
            )
        if set(other.system.states) != set(self.system.states) and not isinstance(self.initial, Jump):
            raise ModelError(
                f"{both}, but their states differ: {', '.join(self.system.states)} against "
                f"{', '.join(other.system.states)}. Give both the same states, or a jump: "
                "initial=stage.then(rule)."
            )
        if self.continuous and not set(other.system.controls) & set(self.system.controls):
            raise ModelError(f"{both} with continuous=True, but they have no control's name in common.")

    def _validate_collocation(self, where: str) -> None:
        if self.collocation == "literal":
            raise ModelError(
                f"{where}: the literal equalities D x = f at all N + 1 nodes are overdetermined. "
                "With its start given, each state of each member has N unknowns for N + 1 equations, "
                "as D x cannot hold the top Legendre mode. Leave collocation out for the square system, "
                "or use Relaxed(c, alpha), the paper's Problem 2."
            )
        if self.collocation is not None and not isinstance(self.collocation, Relaxed | Scheme):
            raise ModelError(
                f"{where}: collocation is {self.collocation!r}. Give Lobatto(), Gauss() or Relaxed(c, alpha)."
            )


def _owner_of_control(where: str, stage: Block, controls: tuple[str, ...]) -> Block:
    """The stage that designs the control which `stage` has."""
    other = _arguments_of(f"{where}: control", stage)
    if other.system.controls != controls or not (other.designed or other.owner is not None):
        raise ModelError(
            f"{where} cannot share the control of Stage {stage.name!r}, which must design one with "
            f"the same names ({', '.join(controls)})."
        )
    return stage if other.owner is None else other.owner


def _shared_duration(
    where: str, given: ArrayLike | Expression, shared_with: Block, owner: Block
) -> Expression:
    """The owner's duration, which `given` may only repeat."""
    shared = owner._arguments.duration
    same = not inputs.is_pyomo(shared) and np.array_equal(given, shared)
    if not (given is None or given is shared_with.duration or same):
        raise ModelError(
            f"{where} shares the control of Stage {owner.name!r}, and so its duration. Leave duration out."
        )
    return owner.duration


def _free_duration(where: str, given: Collection[object]) -> tuple[Expression, Expression]:
    low, high = inputs.limits(f"{where}: duration", given)
    if low is None or high is None or pyo.value(low) < 0 or pyo.value(high) <= 0:
        raise ModelError(
            f"{where}: duration is {tuple(given)}. A duration must be positive: give finite "
            "limits with 0 <= low <= high."
        )
    return low if pyo.value(low) > 0 else SHORTEST * high, high


def _refuse_stages_among_values(where: str, initial: object) -> None:
    if isinstance(initial, tuple | list) and any(isinstance(part, BlockData) for part in initial):
        stages = " and ".join(f"Stage {p.name!r}" if isinstance(p, BlockData) else "values" for p in initial)
        raise ModelError(f"{where}: its start is given twice, by {stages}. Give one stage, or values.")
    if isinstance(initial, Mapping):
        for name, value in initial.items():
            if isinstance(value, BlockData):
                raise ModelError(
                    f"{where}: initial gives Stage {value.name!r} for {name!r} alone. A stage continues "
                    f"every state or none: pass initial={value.local_name}."
                )


def _arguments_of(where: str, block: Block) -> StageArguments:
    if not hasattr(block, "_arguments"):
        raise ModelError(f"{where} is the block {block.name!r}, which is not a Stage.")
    if not block.is_constructed():
        raise ModelError(f"{where} is a Stage that is not on a model. Add it first: m.first = pe.Stage(...).")
    return block._arguments
