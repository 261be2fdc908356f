# ea_online, then multiplied back to the sources' average covariance.
base: ea_online
_target_: eegtl.RecolouredNetwork
