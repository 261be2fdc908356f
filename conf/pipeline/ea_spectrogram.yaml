# A linear classifier over space, frequency and time that learns from the stream. It is trained on
# the sources and their mirror images, in seconds.
_target_: eegtl.Average
damp: true  # against bursts of noise
guard: true  # against a command that is repeated
reflect: true
members:
  tangent:
    _target_: eegtl.AdaptiveSpectrogram
