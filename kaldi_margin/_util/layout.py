"""The names of the files that a command may write or delete, by the kind of its directory.

N stands for a number, and * for anything. With these a command knows before it begins whether
someone else's file is in its way.
"""

Names = tuple[str, ...]


def _names(text: str, directory: str = "") -> Names:
    return tuple(directory + name for name in text.split())


def within(directory: str, names: Names) -> Names:
    return tuple(f"{directory}/{name}" for name in names)


def without(names: Names, *others: str) -> Names:
    return tuple(name for name in names if name not in others)


STAGES, _COMPARED = "stages.json", "seed/decode_dev/outcome.npz"
# The first of these files that a directory has tells what it holds. Two kinds would share names.
MARKS = {
    STAGES: "a recognizer and its training",
    "recognizer.json": "a recognizer",
    "am/final.mdl": "a Vosk model",
    "run.json": "a run of training",
    "final.mdl": "a model",
    _COMPARED: "a comparison of methods",
}

FEATURES = _names("feats.ark feats.scp cmvn.ark cmvn.scp utt2num_frames frame_shift")
FEATURES += _names("mfcc.conf plp.conf fbank.conf pitch.conf online_pitch.conf", "conf/")
AUDIO_LISTS = _names("wav.scp segments reco2file_and_channel spk2gender")
DURATIONS = _names("utt2dur reco2dur vad.scp")  # Kaldi derives these, and we only delete them.
DATA = FEATURES + AUDIO_LISTS + DURATIONS + _names("utt2spk spk2utt text typed normalization")

# What a graph's directory has of its lang directory.
SYMBOLS = _names("words.txt phones.txt normalization") + _names(
    """disambig.txt disambig.int silence.csl optional_silence.csl optional_silence.int
    optional_silence.txt align_lexicon.int align_lexicon.txt word_boundary.int word_boundary.txt""",
    "phones/",
)
DENGRAPH = SYMBOLS + _names("HCLG.fst num_pdfs disambig_tid.int")
GRAPH = DENGRAPH + _names("G.fst lexicon.json")
LANG = SYMBOLS + _names("oov.txt oov.int topo L.fst L_disambig.fst G.fst lexicon.json")
LANG += _names(
    """silence.txt silence.int nonsilence.txt nonsilence.int nonsilence.csl context_indep.txt
    context_indep.int context_indep.csl disambig.csl sets.txt sets.int roots.txt roots.int
    extra_questions.txt extra_questions.int wdisambig.txt wdisambig_phones.int
    wdisambig_words.int""",
    "phones/",
)

PIPELINE = _names("cmvn_opts delta_opts splice_opts final.mat mfcc.conf assumed_mfcc.conf")
MODEL = PIPELINE + _names(
    """final.mdl final.safetensors final.alimdl final.adaptmdl final.occs full.mat tree phones.txt
    frame_subsampling_factor"""
)
TRANSFORMS = _names("trans.N num_jobs")
ALIGNMENT = MODEL + TRANSFORMS + _names("ali.N.gz fsts.N.gz words.ctm phones.ctm fit.txt")
ITERATIONS = _names("N.mdl N.npz N.safetensors checkpoints/N.npz checkpoints/N.safetensors")
RUN = _names("final.mdl final.npz final.safetensors")
RUN += _names("metrics.jsonl diagnostics.json report.html run.json") + ITERATIONS
ML_SYSTEM = ALIGNMENT + RUN
TRAINING = MODEL + RUN
TWO_STAGES = TRAINING + within("start", TRAINING)
CHAIN_TREE = _names("final.mdl tree phones.txt frame_subsampling_factor mfcc.conf ali.N.gz")
CHAIN_TREE += _names("fsts.N.gz") + TRANSFORMS
BESIDE_CHAIN = _names(
    "tree phones.txt frame_subsampling_factor online_cmvn global_cmvn.stats conf/fbank.conf"
)
CHAIN = BESIDE_CHAIN + RUN
CHAIN_COPY = _names("am/final.mdl final.mdl")  # Its other files are those of its source.
PHONE_TRAINING = TRAINING + _names("aligner.mdl phone_map.txt scoring_map.txt")
COMPARISON = ("RESULTS", "report.html", _COMPARED)

DENLATS = TRANSFORMS + _names("lat.N.gz phones.txt final.mat") + within("dengraph", DENGRAPH)
SCORING = _names("hyp_*_*.txt wer_*_* reference.txt", "scoring/")
DECODING = TRANSFORMS + SCORING + _names("lat.N.gz hyp.txt decode.json")
PHONE_DECODING = _names("scores.ark phones.ctm hyp.txt")
LANGUAGE_MODEL = _names("lm.arpa unpruned.arpa.gz")
PASSAGES = _names("words.ctm phones.ctm alignments.json fit.csv review.html")

# These have checksums of their own, and are in no ledger.
COMPETITORS = _names("index.npz N.bin")
SHARDS = _names("index.npz shard-N.bin")
ML_CHECKPOINTS = _names("checkpoints/N.npz")
CACHE = SHARDS + within("competitors", COMPETITORS)
