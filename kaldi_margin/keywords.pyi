# Made from the settings and built-in plugins by `python tools/keyword_types.py`. Do not edit.

from typing import Literal, TypedDict

class PhoneOptions(TypedDict, total=False):
    num_iters: int
    """Number of iterations. A network's are epochs."""
    max_iters: int
    """With --dev, this replaces the default of --num-iters."""
    patience: int
    """With --dev, stop after this many iterations without a gain."""
    acwt: float
    """Acoustic scale."""
    update: str
    """What to train: any of m(eans), v(ariances), w(eights)."""
    unnormalized: bool
    """Train Sha and Saul's unnormalized Gaussians."""
    ml_weight: float
    """Share of the ML objective added to the criterion."""
    pull: float
    """Pull toward the seed model, in frames per Gaussian."""
    seed: int
    """Seed of the minibatch order and the jitter."""
    max_skipped: float
    """Stop if a larger share of the utterances is unusable."""
    boost: float
    """Bonus for each frame of a path with the wrong phone. For large-margin, mmi, mpfe."""
    boost_silence: bool
    """Count wrong silence frames too. For large-margin, mmi."""
    max: Literal["soft", "hard"]
    """Sum over the wrong paths, or take the best. For large-margin."""
    count_silence: bool
    """Let silence frames count as right. For mpfe, smbr."""
    nbest: int
    """Number of competing word strings. For mpe, mwe, mce, lme."""
    slope: float
    """Slope of the sigmoid, per unit of F. For mce."""
    eta: float
    """Sharpness of the soft maximum, per unit of F. For mce. Sharpness of the soft minimum, per
    unit of F. For slme."""
    zeta: float
    """Margins below this, in units of F, are small. For slme, memmi."""
    error_weight: float
    """Weight of each negative margin: epsilon. For slme."""
    rho: float
    """The soft margin, in unscaled log-likelihood per frame. For sme."""
    alpha: float
    """Weight of the best path; the paper has 0.6. For ammi."""
    beta: float
    """Share of 1-best MMI against the margin term. For memmi."""
    batch_size: int
    """Utterances per step; 0 is all of them. For adam, gpd, sgd."""
    passes: int
    """Passes over the data in each iteration. For adam, gpd, sgd, cg."""
    average: Literal["iteration", "run", "none"]
    """Return the parameters' mean over the iteration, or over the run with later steps weighing
    more; or the last. For adam, gpd, sgd."""
    learning_rate: float
    """Size of a step, in standard deviations. For adam, gpd, sgd, cg. Size of a step, as a spectral
    norm. For muon. The first step, as a share of a matrix's RMS. For relative-adam. The first step,
    as a spectral norm. For falling-muon."""
    momentum: float
    """Decay of the mean gradient. For adam."""
    damping: float
    """Gaussians whose gradient is below this share of the mean move less. For adam."""

class TrainOptions(PhoneOptions, total=False):
    start_from: str
    """A criterion that trains first, with its own defaults, in EXP/start. Its model is then the
    seed. With --init the default is none."""
    competitors: Literal["auto", "kept", "lattice", "graph"]
    """Where competitors come from. kept searches DENLATS's graph once, graph searches it at every
    step, and lattice reads DENLATS's lattices. auto is kept if there is a graph."""
    max_drift: float
    """Search again, and decode dev again, once the model is this many nats away."""
    max_disk: float
    """Megabytes of kept competitors for an hour of speech; 0 is no limit."""
    beam: float
    """Beam in the graph; 0 chooses it by the graph's size."""
    stretch: float
    """Cut utterances at their pauses into stretches of at least this many seconds, each with a
    margin of its own; 0 keeps them whole."""
    jitter: float
    """Noise added to the features, in standard deviations."""
    jitter_frames: int
    """Frames for which the noise of --jitter stays the same."""
    dropout: float
    """Share of the Gaussians that are hidden from each utterance."""
    sparse_steps: bool
    """Let a step move only the pdfs that its minibatch saw."""
    cancel: bool
    """Cancel numerator against denominator on each frame."""
    drop_frames: bool
    """Ignore frames where numerator and denominator share no pdf."""
    epsilon: float
    """Support tokens have margins from 0 to this, in F. For lme."""
    exponent: float
    """Eta is set so that the widest margin's exponent is minus this. For lme."""
    tau1: float
    """Weight of the penalty on slopes, R1. For lme."""
    tau2: float
    """Weight of the penalty on vertices, R2. For lme."""
    radius: float
    """How far vertices may move without penalty: G. For lme."""
    tolerance: float
    """Variances closer than this ratio count as equal. For lme."""
    tau: float
    """Smoothing of the Gaussians, in frames. For ebw."""
    weight_tau: float
    """Smoothing of the weights, in frames. For ebw."""
    e: float
    """D is at least E times the denominator's count. For ebw."""
    smooth_to: Literal["model", "model-stats", "ml"]
    """Add tau to D (train_mmi.sh), or add tau frames to the numerator: the model's (train_mpe.sh),
    or the ML statistics' (I-smoothing). For ebw."""
    trust: float
    """The region's size: rho squared is this over the iteration. For cls."""
    half_count: float
    """A Gaussian with this many frames gets half the region; 0 is the paper. For cls."""
    batch_seconds: float
    """Seconds of speech in a minibatch. For muon, relative-adam, falling-muon."""
    shards: int
    """Parts of a minibatch, for threads or processes. For muon, relative-adam, falling-muon."""
    augment: float
    """Strength of the augmentation; 0 is none. For muon, relative-adam, falling-muon."""
    keep_old: float
    """Share of the old weights in the result. Few hours or voices raise it. For relative-adam."""
    weight_decay: float
    """Each step shrinks the matrices by this times the learning rate. For falling-muon."""

class ChainOptions(TrainOptions, total=False): ...
class StreamingOptions(TrainOptions, total=False): ...

class NetworkOptions(TypedDict, total=False):
    num_epochs: int
    """Passes over the data."""
    learning_rate: float
    """The largest step, as a spectral norm."""
    weight_decay: float
    """Each step shrinks the matrices by this times the learning rate."""
    batch_seconds: float
    """Seconds of speech in a minibatch."""
    shards: int
    """Parts of a minibatch, for threads or processes."""
    augment: float
    """Strength of the augmentation; 0 is none."""
    seed: int
    """Seed of the weights, the order and the augmentation."""
    max_skipped: float
    """Stop if a larger share of the utterances is unusable."""
    width: int
    """Units in a layer. For tdnn."""
    layers: int
    """Number of residual layers. For tdnn."""
    subsampling: int
    """The network gives one row of output for this many frames. For tdnn."""
    unit_noise: float
    """In training, each unit is scaled by up to this, for an utterance. For tdnn."""
