# The default schedule of the Montreal Forced Aligner 3.3.9, up to its first speaker-adapted model.
training:
  - monophone: {subset: 10000, boost_silence: 1.25}
  - triphone: {subset: 20000, boost_silence: 1.25, num_leaves: 2000, max_gaussians: 10000}
  - lda: {subset: 20000, num_leaves: 2500, max_gaussians: 15000}
  - sat: {subset: 20000, num_leaves: 2500, max_gaussians: 15000}
