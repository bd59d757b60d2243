"""Kaldi's MFCCs, and the record of which options made a directory's features."""

import logging
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import remove, write_lines
from kaldi_margin._util.options import Option, flag, read_options
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data import pitch
from kaldi_margin.data.readers.interface import resample

log = logging.getLogger(__name__)

# Option, Kaldi's default, and where kaldi-native-fbank keeps it.
_OPTIONS: dict[str, tuple[Any, str]] = {
    "sample_frequency": (16000.0, "frame_opts.samp_freq"),
    "frame_length": (25.0, "frame_opts.frame_length_ms"),
    "frame_shift": (10.0, "frame_opts.frame_shift_ms"),
    "dither": (1.0, "frame_opts.dither"),
    "preemphasis_coefficient": (0.97, "frame_opts.preemph_coeff"),
    "remove_dc_offset": (True, "frame_opts.remove_dc_offset"),
    "window_type": ("povey", "frame_opts.window_type"),
    "blackman_coeff": (0.42, "frame_opts.blackman_coeff"),
    "round_to_power_of_two": (True, "frame_opts.round_to_power_of_two"),
    "snip_edges": (True, "frame_opts.snip_edges"),
    "num_mel_bins": (23, "mel_opts.num_bins"),
    "low_freq": (20.0, "mel_opts.low_freq"),
    "high_freq": (0.0, "mel_opts.high_freq"),
    "num_ceps": (13, "num_ceps"),
    "use_energy": (True, "use_energy"),
    "energy_floor": (0.0, "energy_floor"),
    "raw_energy": (True, "raw_energy"),
    "cepstral_lifter": (22.0, "cepstral_lifter"),
    "htk_compat": (False, "htk_compat"),
}
# Kaldi's options that are about the audio and not the features; then those that change nothing.
_HANDLING = {"allow_downsample": False, "allow_upsample": False, "channel": -1, "min_duration": 0.0}
_EXTRA = _HANDLING | {"subtract_mean": False, "vtln_warp": 1.0, "output_format": "kaldi"}
_EXTRA |= pitch.OPTIONS
_INERT = ("vtln_low", "vtln_high", "debug_mel", "max_feature_vectors", "verbose", "print_args")
_RESAMPLING = {"allow_downsample": "true", "allow_upsample": "true"}
_RARE = 0.05  # of the recordings: too few to limit the bandwidth of the rest
_BLOCK = 1 << 16  # samples. The extractor copies what it is given, several times over.
_ASSUMED = "assumed_mfcc.conf"
_WINDOWS = ("povey", "hamming", "hanning", "rectangular", "sine", "blackman")
FOREIGN = "extractor"  # An entry of our own, for features of another kind than Kaldi's MFCCs.
_FBANK = "online-fbank"  # the one such kind that we compute
_CEPSTRAL, _OF_FBANK = ("num_ceps", "cepstral_lifter"), {"use_log_fbank": True, "use_power": True}


def read_mfcc_options(path: PathLike) -> dict[str, str]:
    return {name: line.text for name, line in read_options(path).items()}


def online_options(path: Path) -> dict[str, str]:
    """Those of a chain model's `mfcc.conf` or `fbank.conf`. Its decoder takes any sample rate."""
    kind = {FOREIGN: _FBANK, "use_energy": "false"} if path.name == "fbank.conf" else {}
    return kind | read_mfcc_options(path) | _RESAMPLING


def write_mfcc_options(path: Path, options: Mapping[str, str] | None) -> None:
    if options is None:
        remove(path)
    else:
        write_lines(path, (f"{flag(name)}={value}" for name, value in options.items()))


def recorded_options(data: Path) -> dict[str, str] | None:
    """What Kaldi's steps, or ours, left in a data directory about how its features were made."""
    configs = [data / "conf" / f"{kind}.conf" for kind in ("mfcc", "plp", "fbank")]
    # Features that were made again leave the older kind's file behind.
    config = max(
        filter(Path.exists, configs), key=lambda path: path.stat().st_mtime_ns, default=None
    )
    if config is None:
        return None
    has_pitch = any(config.parent.glob("*pitch.conf"))
    if config.stem == "mfcc" and not has_pitch:
        return read_mfcc_options(config)
    return read_mfcc_options(config) | {FOREIGN: config.stem + "+pitch" * has_pitch}


def mfcc_config_of(directory: Path) -> Path | None:
    """The options behind a model: its own record or, as a guess, those of the recipe around it."""
    names = ("mfcc.conf", _ASSUMED, "../../conf/mfcc.conf")
    return next((directory / name for name in names if (directory / name).exists()), None)


def is_guess(config: Path) -> bool:
    return config.name == _ASSUMED or config.parts[-3:-1] == ("..", "conf")


def describe_options(target: Path, options: Mapping[str, str] | None, config: Path | None) -> None:
    """Record beside a model the options of its data or, failing those, of the model before."""
    is_sure = options is not None or not (config and is_guess(config))
    options = read_mfcc_options(config) if options is None and config else options
    write_mfcc_options(target / "mfcc.conf", options if is_sure else None)
    write_mfcc_options(target / _ASSUMED, None if is_sure else options)


def differences(ours: Mapping[str, str], theirs: Mapping[str, str]) -> dict[str, tuple[Any, Any]]:
    """The options that make other features, each with its two values."""
    pairs = {FOREIGN: (ours.get(FOREIGN, "mfcc"), theirs.get(FOREIGN, "mfcc"))}
    for name in (*_OPTIONS, "vtln_warp", "pitch"):
        pairs[name] = mfcc_option(ours, name), mfcc_option(theirs, name)
    return {name: pair for name, pair in pairs.items() if pair[0] != pair[1] and name != "dither"}


def mfcc_option(options: Mapping[str, str] | None, name: str) -> Any:
    default = _OPTIONS[name][0] if name in _OPTIONS else (_EXTRA | _OF_FBANK)[name]
    choices = _WINDOWS if name == "window_type" else ()
    return Option(name, type(default), choices=choices).parse((options or {}).get(name, default))


def frame_shift_of(options: Mapping[str, str] | None, stated: float | None = None) -> float:
    """The seconds from one frame to the next. `stated` is what the data itself says.

    A shift is a whole number of samples, so 10 ms at 22,050 Hz is 220 samples, or 9.977 ms.
    """
    shift: float = mfcc_option(options, "frame_shift") / 1000
    if stated and not math.isclose(stated, shift, rel_tol=1e-4):
        return stated
    if "sample_frequency" not in (options or {}):
        return shift
    rate: float = mfcc_option(options, "sample_frequency")
    return max(math.floor(rate * shift + 0.01), 1) / rate


def frame_lag_of(options: Mapping[str, str] | None, shift: float) -> float:
    """The seconds by which frame t stands for a later stretch than t to t + 1 shifts.

    A frame stands for the middle of its window. Kaldi's windows begin at t shifts.
    """
    # This is all that is recorded of lhotse's features, whose windows are centred.
    is_lhotses = {*(options or ())} == {FOREIGN, "sample_frequency", "frame_shift"}
    if is_lhotses or not mfcc_option(options, "snip_edges"):
        return 0.0
    length: float = mfcc_option(options, "frame_length") / 1000
    return (length - shift) / 2


def fingerprint_of(options: Mapping[str, str] | None) -> str:
    """Changes with the options, but not with the permission to resample that ends our own."""
    if options and [*options.items()][-len(_RESAMPLING) :] == [*_RESAMPLING.items()]:
        options = {name: value for name, value in options.items() if name not in _RESAMPLING}
    return repr(options)


def common_rate(rates: Sequence[int]) -> int:
    """The sample rate for recordings of these rates: the lowest, so that all sound alike."""
    return sorted(rates)[int(_RARE * len(rates))] if rates else 16000


def _scaled_blocks(samples: Array, dither: float) -> Iterator[Array]:
    """Samples in the range of 16-bit integers, as Kaldi has them, a few seconds at a time."""
    starts, checksum = range(0, len(samples), _BLOCK), 0
    for start in starts if dither else ():  # Dither is seeded by the audio, so that runs repeat.
        checksum = zlib.crc32((samples[start : start + _BLOCK] * 32768.0).tobytes(), checksum)
    noise = np.random.default_rng(checksum) if dither else None
    for start in starts:
        block = samples[start : start + _BLOCK] * 32768.0
        yield block + dither * noise.standard_normal(len(block)) if noise else block


class Mfcc:
    def __init__(
        self, config: PathLike | None, sample_rate: int, options: Mapping[str, str] | None = None
    ) -> None:
        """Without a config: the usual recipe's options, at this sample rate, with no dither.

        Any `options` stand in for the config's own.
        """
        self._config, self._rates_met = config, set[int]()
        self.options = {"use_energy": "false", "dither": "0", "sample_frequency": str(sample_rate)}
        self.options |= _RESAMPLING
        if config:
            self.options = dict(options or read_mfcc_options(config))
        self._is_fbank = self.options.get(FOREIGN) == _FBANK
        try:
            self._values = self._check()
            self._try_a_frame()
        except InputError as error:
            raise InputError(f"{config or 'MFCC'}: {error}") from None

    @property
    def dim(self) -> int:
        bins = self._values["num_mel_bins"] + self._values["use_energy"]
        own = bins if self._is_fbank else self._values["num_ceps"]
        return int(own) + len(pitch.pitch_columns(self._values))

    def loudness(self, features: Array) -> Array:
        """[frames], on some logarithmic scale."""
        return features.mean(axis=1) if self._is_fbank else features[:, 0]

    def _check(self) -> dict[str, Any]:
        if FOREIGN in self.options and not self._is_fbank:
            raise InputError(
                f"the model was trained on stored {self.options[FOREIGN]} features, so it needs "
                "data with such features, not audio"
            )
        names = (*_OPTIONS, *_EXTRA, *(_OF_FBANK if self._is_fbank else ()))
        for name in self.options.keys() - {*names, *_INERT, FOREIGN}:
            raise InputError(f"{flag(name)} is not implemented")
        values = {name: mfcc_option(self.options, name) for name in names}
        values |= {"num_ceps": 1} if self._is_fbank else {}
        if values["vtln_warp"] != 1 or values["output_format"] != "kaldi":
            raise InputError(
                "--vtln-warp and --output-format are implemented only at their defaults"
            )
        # kaldi-native-fbank ends the process on values like these.
        rate = values["sample_frequency"]
        top = values["high_freq"] + (rate / 2 if values["high_freq"] <= 0 else 0)
        if not 0 <= values["low_freq"] < top <= rate / 2:
            raise InputError("--low-freq and --high-freq must lie below half the sample frequency")
        if not 1 <= values["num_ceps"] <= values["num_mel_bins"] or values["num_mel_bins"] < 3:
            raise InputError("--num-ceps must be between 1 and --num-mel-bins, which is at least 3")
        if not all(2 <= rate * values[n] / 1000 <= 1e6 for n in ("frame_length", "frame_shift")):
            raise InputError("--frame-length and --frame-shift must span 2 to a million samples")
        pitch.check_pitch(values)
        return values

    def _extractor(self) -> Any:
        import kaldi_native_fbank as knf

        options = knf.FbankOptions() if self._is_fbank else knf.MfccOptions()
        places = {name: place for name, (_, place) in _OPTIONS.items()}
        if self._is_fbank:
            places = {n: places.get(n, n) for n in (*places, *_OF_FBANK) if n not in _CEPSTRAL}
        for name, place in places.items():
            group, _, attribute = place.rpartition(".")
            value = 0.0 if name == "dither" else self._values[name]
            try:
                setattr(getattr(options, group) if group else options, attribute, value)
            except TypeError:
                raise InputError(f"{flag(name)}={value} is too large") from None
        return (knf.OnlineFbank if self._is_fbank else knf.OnlineMfcc)(options)

    def _try_a_frame(self) -> None:
        """kaldi-native-fbank checks some options only when it comes to use them."""
        rate = self._values["sample_frequency"]
        seconds = (self._values["frame_length"] + self._values["frame_shift"]) / 1000
        try:
            self._extractor().accept_waveform(rate, np.zeros(math.ceil(rate * seconds)).data)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"MFCCs cannot be made with these options: {error}") from error

    def _resampled(self, samples: Array, rate: int, what: str) -> Array:
        wanted = round(self._values["sample_frequency"])
        if not self._values["allow_downsample" if rate > wanted else "allow_upsample"]:
            advice = " and ".join(f"{flag(name)}=true" for name in _RESAMPLING)
            raise Skip(
                f"audio where the sample rate is {rate} Hz, but the options in {self._config} are "
                f"for {wanted} Hz; to resample it, add the lines {advice} there"
            )
        if rate not in self._rates_met:
            self._rates_met.add(rate)
            note = "%s and any others of %d Hz are resampled to %d Hz"
            if rate < wanted:
                log.warning(f"{note}, but lack the higher frequencies", what, rate, wanted)
            else:
                log.info(note, what, rate, wanted)
        return resample(samples, rate, wanted)

    def __call__(self, samples: Array, sample_rate: int, what: str) -> Array:
        """Features of samples in [-1, 1], or Skip. `what` names them in messages."""
        if not np.isfinite(samples).all():
            raise InputError(f"{what}: the audio holds NaN or infinite samples")
        if len(samples) < self._values["min_duration"] * sample_rate:
            raise Skip("less audio than --min-duration")
        if sample_rate != (expected := self._values["sample_frequency"]):
            samples = self._resampled(samples, sample_rate, what)
        extractor = self._extractor()
        for block in _scaled_blocks(samples, self._values["dither"]):
            extractor.accept_waveform(expected, block.data)  # The quickest way for it to read them.
        extractor.input_finished()
        frames = [extractor.get_frame(t) for t in range(extractor.num_frames_ready)]
        features = np.array(frames, np.float32)
        if frames and self._values["pitch"]:
            features = pitch.with_pitch(features, samples * 32768.0, self._values)
        features = features.reshape(-1, self.dim)
        return (
            features - features.mean(axis=0)
            if frames and self._values["subtract_mean"]
            else features
        )
