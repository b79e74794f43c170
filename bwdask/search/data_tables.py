"""The tables that say which data is searched: [data], [data.simulate] and [segments]."""

from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, field_validator, model_validator

from bwdask.search.fields import (
    Detector,
    Detectors,
    Duration,
    FilePath,
    FilePaths,
    NoiseLevel,
    Number,
    Patterns,
    Section,
    Time,
    Whole,
    Window,
    level_of,
    within,
)


class Simulate(Section):
    """Gaussian noise, instead of `data.sfts`. It is made on demand, is the same in every tile, and is never stored."""

    detectors: Detectors = Field(description='The detectors to simulate, such as `["H1", "L1"]`.')
    start: Time = Field(description="The time at which the data starts.")
    duration: Duration = Field(description="The duration from the start of the data to its end, gaps included.")
    tsft: Annotated[Duration, within(1, 7200)] = Field(description="The length of an SFT, from 1 to 7200 s.")
    sqrt_sn: NoiseLevel = Field(description="The noise level, in 1/√Hz. With 0, the data holds only the injections.")
    seed: Annotated[Whole, within(0, 2**63)] = Field(default=0, description="Chooses the noise and the gaps.")
    duty_cycle: Annotated[Number, within(0.05, 1)] = Field(
        default=1.0, description="The mean share of time in lock, from 0.05 to 1, in random stretches of about 10 h."
    )
    observing: dict[Detector, FilePath] = Field(
        default={},
        description='For some detectors, a segment list in place of the random stretches: `{ H1 = "h1.txt" }`.',
    )
    timestamps: dict[Detector, FilePath] = Field(
        default={}, description="For some detectors, a file of the SFTs' start times, given as for `observing`."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.sqrt_sn, dict) and set(self.sqrt_sn) != set(self.detectors):
            raise ValueError(f"sqrt_sn is given for {list(self.sqrt_sn)}, but is wanted for {list(self.detectors)}")
        not_simulated = {*self.observing, *self.timestamps} - set(self.detectors)
        if not_simulated:
            raise ValueError(f"times are given for {sorted(not_simulated)}, which is not among the detectors")
        given_twice = set(self.observing) & set(self.timestamps)
        if given_twice:
            raise ValueError(f"{sorted(given_twice)} has both observing and timestamps, but one of them is wanted")
        return self


class Data(Section):
    """The data to search. Give either `sfts` or the table `[data.simulate]`."""

    sfts: Patterns = Field(default=(), description="[SFT](data.md#sfts) files, globs, folders, lists or caches.")
    detectors: Detectors | None = Field(
        default=None,
        description='The detectors to use, of the SFTs or the simulation, such as `["H1"]`. By default, all.',
    )
    window: Window | None = Field(
        default=None,
        description='For SFTs that do not record [their window](data.md#sfts): `"rectangular"`, `"hann"`, or a Tukey '
        "parameter from 0 to 1.",
    )
    simulate: Simulate | None = Field(default=None, description="The table `[data.simulate]`.")
    assume_sqrt_sn: NoiseLevel | None = Field(
        default=None,
        description="A noise level to assume, in 1/√Hz, in place of a running median. Data with no noise needs it.",
    )
    clean: StrictBool = Field(
        default=False, description="Whether to [take out lines and glitches](cleaning.md). `init` writes `true`."
    )
    lines: FilePaths = Field(
        default=(),
        description="[Lists of known lines](cleaning.md#known-lines) to take out, beside the lines that are found. "
        "Needs `clean`.",
    )

    @field_validator("detectors")
    @classmethod
    def _sort(cls, detectors: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """The order means nothing, so it must not make a store belong to another search."""
        return tuple(sorted(detectors)) if detectors else None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.sfts) == bool(self.simulate):
            found = "both" if self.sfts else "neither"
            raise ValueError(f"found {found} of sfts and [data.simulate], but exactly one is wanted")
        if self.lines and not self.clean:
            raise ValueError(
                "found lines, which adds to those that the cleaning takes out, but not clean = true. "
                "Add that or, to veto the lines instead, give them to `bwdask candidates --lines`"
            )
        assumed = self.assume_sqrt_sn
        if 0 in (assumed.values() if isinstance(assumed, dict) else [assumed]):
            raise ValueError("found assume_sqrt_sn = 0, but a value above 0 is wanted")
        if self.simulate:
            self._check_simulation(self.simulate)
        return self

    def _check_simulation(self, simulate: Simulate) -> None:
        if self.window is not None:
            raise ValueError("found window beside [data.simulate], but it describes SFT files. Remove it")
        used = self.detectors or simulate.detectors
        missing = [name for name in used if name not in simulate.detectors]
        if missing:
            raise ValueError(
                f"data.detectors asks for {', '.join(missing)}, but only {', '.join(simulate.detectors)} is simulated. "
                "Change data.detectors or data.simulate.detectors"
            )
        if self.assume_sqrt_sn is None and any(level_of(simulate.sqrt_sn, name) == 0 for name in used):
            raise ValueError("data without noise (sqrt_sn = 0) has no running median: set assume_sqrt_sn")


class Segments(Section):
    """The stretches of data that are each searched coherently. Give either `duration` or `file`."""

    duration: Duration | None = Field(
        default=None,
        description="The length of a segment. Segment k is [start + k duration, start + (k + 1) duration), and an SFT "
        "belongs to the segment in which it starts.",
    )
    start: Time | None = Field(
        default=None, description="The time at which the first segment starts. By default, the start of the data."
    )
    end: Time | None = Field(
        default=None, description="The time at which the last segment ends. By default, the end of the data."
    )
    file: FilePath | None = Field(default=None, description="A segment list, instead of `duration`, `start` and `end`.")
    within: FilePath | None = Field(
        default=None,
        description="With `duration`: a segment list, outside which no SFT is used. Follow-up and `optimise` write it "
        "in place of `file`.",
    )

    def recut(self, duration: float, start: float, end: float) -> dict[str, Any]:
        """Return the keys for segments of another length, which still leave out the times that these leave out."""
        return {"file": None, "within": self.file or self.within, "duration": duration, "start": start, "end": end}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file and (self.duration, self.start, self.end) != (None, None, None):
            raise ValueError("found file beside duration, start or end, but file replaces all three")
        if self.file and self.within:
            raise ValueError("found file beside within, but file already says which times are used")
        if not self.file and self.duration is None:
            raise ValueError("found neither duration nor file, but one is wanted")
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"found end = {self.end:.0f}, but a time after start = {self.start:.0f} is wanted")
        return self
