"""lhotse manifests. Each supervision is an utterance. lhotse is imported only when needed."""

from kaldi_margin.data.manifests.dataset import open_manifests
from kaldi_margin.data.manifests.loading import is_manifest
from kaldi_margin.data.manifests.supervisions import make_supervisions

__all__ = ["is_manifest", "make_supervisions", "open_manifests"]
