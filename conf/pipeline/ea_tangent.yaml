# tangent, after pseudo-online EA.
base: tangent
alignment: ea
tangent_point: identity
