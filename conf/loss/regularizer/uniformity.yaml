_target_: catalyst_lit.Uniformity
t: 2.0
