# A group prior that goes on learning from the stream.
_target_: eegtl.SelfTrainingPrior
damp: true  # against bursts of noise
spread: 0.5  # how far a new user's response may lie from the sources'
n0_per_feature: 7.0  # the trials that the sources' noise covariance is worth
block: 120  # trials between refits where there are no characters
max_delay: ${default:SelfTrainingPrior.max_delay}  # seconds by which responses may be later or earlier than the sources'
attention: ${default:SelfTrainingPrior.attention}  # the prior probability that a block holds targets at all
