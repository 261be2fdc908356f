# flicker_filters, plus a matched filter that starts from the sources and learns from the stream.
_target_: eegtl.AdaptiveFlicker
damp: true  # against bursts of noise
fallback: true  # answer as fbcca does where the sources promise nothing better
n_harmonics: 3
prewhiten: true  # flatten the spectrum first
harmonic_decay: 1.0  # harmonic n teaches with the weight n ** -this
